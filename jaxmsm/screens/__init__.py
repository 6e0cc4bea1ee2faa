"""Score tests of many markers against one fit."""

from jaxmsm.screens._groups import named_groups
from jaxmsm.screens._multiplicity import genomic_inflation
from jaxmsm.screens._output import Output, named_files
from jaxmsm.screens._read_results import hits_in_chunks, read_hits
from jaxmsm.screens._refit import refit_markers
from jaxmsm.screens._screen import screen
from jaxmsm.screens.sets._screen_sets import screen_sets
