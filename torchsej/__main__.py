from torchsej.cli.main import main

raise SystemExit(main())
