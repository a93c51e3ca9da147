"""Reading the outputs with PyBIDS: python examples/read_outputs.py OUTPUT_DIR"""

import sys

from bids import BIDSLayout

layout = BIDSLayout(sys.argv[1], validate=False, is_derivative=True)
for file in layout.get(suffix="Chimap", extension=".nii.gz", space=None, desc=None):
    entities, metadata = file.get_entities(), file.get_metadata()
    chi = file.get_image().get_fdata()
    print(
        f"sub-{entities['subject']}: spread {chi[chi != 0].std():.4f} {metadata['Units']}, "
        f"relative to {metadata['ReferenceRegion']}"
    )
