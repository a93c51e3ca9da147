"""Download the default template and atlas into TEMPLATEFLOW_HOME, and check that they are whole."""

from qsmprep.spaces.atlases import find_atlas
from qsmprep.spaces.templates import DEFAULT_TEMPLATE, find_spaces, find_template

find_spaces(f"{DEFAULT_TEMPLATE}:res-1:res-2")
find_template(DEFAULT_TEMPLATE)
find_atlas("MASSP20")
