"""How quickly PMMH converges on the SSEJD, with the sample and priors of Hainaut and Moraux (2018)."""

import time
from pathlib import Path

import pandas as pd
import yaml

import torchsej as sej


def main() -> None:
    config = yaml.safe_load((Path(__file__).parents[2] / "configs" / "ssejd.yaml").read_text("utf-8"))
    returns = sej.load_returns(config["data"], start=str(config["start"]), end=str(config["end"]))
    model = sej.get_model("ssejd", priors=config["priors"])
    started = time.perf_counter()
    posterior = sej.learn(model, returns, method="pmmh", seed=config["seed"], warmup=config["warmup"])
    minutes = (time.perf_counter() - started) / 60
    figures = pd.DataFrame({name: posterior.diagnostics[name] for name in ("r_hat", "ess")})
    print(posterior, figures.round(3), sep="\n")
    print(
        f"{minutes:.1f} minutes, M = {posterior.diagnostics['particles']}; ESS a minute: "
        f"{figures.ess.min() / minutes:.1f} at least, {figures.ess.median() / minutes:.1f} at the median"
    )


if __name__ == "__main__":
    main()
