"""What the benchmark scripts share: files, measurements, and running and printing."""

import warnings

from torch_ufgm import UFGMWarning

# The tables report how each run ended, so the warnings would only repeat them.
warnings.simplefilter("ignore", UFGMWarning)
