"""The paper's experiments, on the built-in phantom or on given cines."""

from psstream.lab.studies.model_order import model_order_study
from psstream.lab.studies.operator import operator_study
from psstream.lab.studies.pictures import pictures_study
from psstream.lab.studies.quality import Choice, nkspc_study
from psstream.lab.studies.search import lambda_study, rank_study
from psstream.lab.studies.study import Setup, phantom_hearts, read_hearts, run_study

__all__ = [
    "Choice",
    "Setup",
    "lambda_study",
    "model_order_study",
    "nkspc_study",
    "operator_study",
    "phantom_hearts",
    "pictures_study",
    "rank_study",
    "read_hearts",
    "run_study",
]
