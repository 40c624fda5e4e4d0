"""What takes the place of the fitted counts and their checks, for a model of event times."""

from functools import partial

from senbd_bayes.reporting import canvas
from senbd_bayes.reporting.analysis import Analysis
from senbd_bayes.reporting.pictures import picture
from senbd_bayes.reporting.prediction_plots import plot_fit
from senbd_bayes.reporting.sections.parts import Parts, Text, row
from senbd_bayes.reporting.verdict_plots import plot_check
from senbd_bayes.reporting.wording import quoted


def fitted(analysis: Analysis) -> Parts:
    """Draw the intensity."""
    yield Text("The events and the fit", "heading")
    yield Text(
        f"The intensity of {quoted(analysis.best)} is the rate at which it expects events, given "
        "those before. The baseline is that rate with no help from earlier events.",
        "note",
    )
    alt = "The events over time, with the model's baseline and intensity."
    draw = partial(plot_fit, analysis.fits[analysis.best])
    yield row(picture(draw, canvas.WIDE, alt, narrow=True))


def checks(analysis: Analysis) -> Parts:
    """Draw the best model's rescaled times, and give every model's results."""
    result = analysis.checks[analysis.best]
    yield Text("Checks", "heading")
    yield Text(
        f"Time was stretched by the intensity of {quoted(analysis.best)}. If the model is right, "
        "the events then come at random at a rate of 1, and each curve stays in its band.",
        "note",
    )
    yield row(
        *(
            picture(partial(plot_check, result, statistic=name), canvas.HALF, sentence)
            for name, sentence in result.table["sentence"][["waits", "drift"]].items()
        )
    )
    for name in analysis.fits:
        yield Text(f"{quoted(name)}: {' '.join(analysis.checks[name].sentences)}", "small")
