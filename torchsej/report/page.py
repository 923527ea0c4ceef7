"""`report.html`: one file that needs no network."""

from pathlib import PurePath

from jinja2 import Environment, PackageLoader, StrictUndefined

from torchsej.report import figures
from torchsej.runs.folder import RunFolder


def write_report(run: RunFolder) -> None:
    """Draw the report from the folder's own files."""
    summary, config, parameters = run.summary(), run.config(), run.table("parameters")
    free = [name for name, prior in config["priors"].items() if isinstance(prior, str)]
    by_date = len(parameters.dropna(how="all")) > 1
    drawn = {
        "parameters": figures.parameters_over_time(parameters, free) if by_date else None,
        "states": figures.states_over_time(run.table("returns"), run.table("states")),
        "sampler": figures.sampler_over_time(run.table("evidence")),
    }
    templates = Environment(
        loader=PackageLoader("torchsej.report", ""), autoescape=True, undefined=StrictUndefined
    )
    page = templates.get_template("report.html.jinja").render(
        summary=summary,
        config=config,
        source=PurePath(config["data"]).name,
        by_date=by_date,
        images={name: figures.data_uri(figure) for name, figure in drawn.items() if figure},
    )
    run.report.write_text(page, "utf-8")
