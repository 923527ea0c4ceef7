"""One study per paper, on torchsej's public names and its command line alone.

A study is a package with a `TITLE` and its `PARTS`: functions of a `Workspace` that yield tables and figures.
The paper's own numbers are the CSV files in the package's `printed` folder.
"""
