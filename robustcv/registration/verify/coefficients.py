"""The coefficients of `rule`. `python -m apps.calibrate --write` fits them."""

COEFFICIENTS = {
    "surfaces": {
        "constant": -3.79,
        "log disagreement": -3.03,
        "log violations": -2.56,
        "log misfit above 1": -2.5,
        "log thickness": 0.7,
        "log firmness": 1.43,
        "log variety": 1.98,
        "probes that miss": -7.74,
        "lead in support": 2.05,
        "near a given start": 0.68,
    },
    "plain surfaces": {
        "constant": -12.0,
        "log disagreement": -1.31,
        "log misfit above 1": -1.81,
        "log variety": 0.2,
        "extent": 2.31,
        "log contacts": 1.66,
        "remoteness up to 1": -5.2,
    },
    "rough poses": {
        "constant": -7.25,
        "overall": 10.6,
        "weakest": 2.5,
        "log variety": 1.5,
        "lead in support": 0.8,
    },
    "mingling": {
        "constant": -26.0,
        "mingling up to 1": 28.0,
        "log parting": 4.0,
        "log nudge": -3.5,
    },
}
