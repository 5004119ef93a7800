"""Upper bounds, far above real use, so that a slip of the finger is refused at once and does not fill the memory."""

FILE_BYTES = 500_000
FILES = 50
DEPTH = 20
VALUES = 50_000  # in one file, with every alias written out
NAME_LENGTH = 100

BASIS = 40
HAZARD_PIECES = 100
RANDOM_EFFECTS = 4  # of all markers together
MIN_NODES = 3
NODES = 61
MIN_DF = 0.2
DF = 1000
CANDIDATES = 200
SEARCHED = 500_000  # models in one selection

SEED = 2**63 - 1
SUBJECTS = 2_000_000
REPLICATES = 10_000_000
VISITS = 10_000
MEASUREMENTS = 50_000_000  # subjects x visits, in one data set
COVARIATES = 200
LEVELS = 200
CELLS = 10_000
MODELS = 100_000  # cells x candidates
FITS = 100_000_000  # cells x candidates x replicates
SKEW = 10
PARAMETERS = 1000  # of a study's joint model, or in the table of a user's method

LANDMARKS = 1000
FOLDS = 1000
BOOTSTRAP = 100_000
