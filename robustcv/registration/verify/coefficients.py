"""The coefficients of `rule`. `python -m apps.calibrate --write` fits them."""

COEFFICIENTS = {
    "surfaces": {
        "constant": -2.6,
        "log disagreement": -3.3,
        "log violations": -2.0,
        "log misfit above 1": -1.4,
        "roughness": 3.6,
        "log thickness": 1.05,
        "log weakest, if smooth": 2.0,
        "log firmness": 1.05,
        "log variety": 2.2,
        "probes that miss": -7.3,
        "lead in support": 1.05,
        "near a given start": 13.3,
    },
    "rough poses": {
        "constant": -7.12,
        "overall": 11.08,
        "weakest": 2.35,
        "log variety": 1.68,
        "lead in support": 0.98,
    },
    "plain surfaces": {
        "constant": -3.0,
        "log disagreement": -2.7,
        "log misfit above 1": -0.61,
        "log variety": 0.75,
        "log thickness": 0.85,
        "lead in support": 0.7,
        "log contacts": 0.53,
        "remoteness up to 1": -2.71,
        "near a given start": 7.31,
    },
    "mingling": {
        "constant": -29.92,
        "mingling up to 1": 31.15,
        "log parting": 2.38,
        "log nudge": -2.86,
    },
}
