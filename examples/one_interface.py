"""One interface alone: python examples/one_interface.py LOCAL_FIELD_PPM MASK"""

import sys
from pathlib import Path

from qsmprep.interfaces import Invert

field, mask = (Path(argument).absolute() for argument in sys.argv[1:])
result = Invert(step="tkd", parameters={"threshold": 0.15}, field=field, mask=mask).run()
print(result.outputs.out_file)
