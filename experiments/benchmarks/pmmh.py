"""How quickly PMMH converges on the SSEJD, on the sample of Hainaut and Moraux (2018)."""

import time

import pandas as pd

import torchsej as sej


def main() -> None:
    returns = sej.load_returns("sp500", start="2000-05-12", end="2016-05-10")
    started = time.perf_counter()
    posterior = sej.learn(sej.get_model("ssejd"), returns, method="pmmh", seed=0)
    minutes = (time.perf_counter() - started) / 60
    figures = pd.DataFrame({name: posterior.diagnostics[name] for name in ("r_hat", "ess")})
    print(posterior, figures.round(3), sep="\n")
    print(
        f"{minutes:.1f} minutes, M = {posterior.diagnostics['particles']}; ESS a minute: "
        f"{figures.ess.min() / minutes:.1f} at least, {figures.ess.median() / minutes:.1f} at the median"
    )


if __name__ == "__main__":
    main()
