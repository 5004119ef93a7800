"""YAML to frozen, validated settings."""

from copjm.config.candidates import IMPORTED, TRUE_MODEL, Candidate, CopulaSettings, TrueCopula
from copjm.config.covariates import Covariate
from copjm.config.editor_schema import json_schema
from copjm.config.fitting import FitSettings, SelectSettings
from copjm.config.followup import Censoring, Visits
from copjm.config.loading import load_config, parse_config
from copjm.config.prediction import Folds, NextVisitSetting, Prediction
from copjm.config.root import Config
from copjm.config.simulation import ResolvedScenario, Scenario, Simulation
from copjm.config.submodels import HazardSettings, ModelSettings
from copjm.config.tau import TauCase, TauSettings, TrueTau
from copjm.config.true_hazard import TrueHazard
from copjm.config.truth import Truth
from copjm.config.yaml_writer import dump_config
