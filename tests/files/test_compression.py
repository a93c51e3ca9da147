import gzip

import numpy as np

from qsmprep.files.images import gzipped


def test_equal_images_give_equal_files_wherever_they_lie_in_memory():
    rng = np.random.default_rng(0)
    inside = np.arange(40_000) % 900 < 300
    image = np.where(inside, rng.standard_normal(40_000, np.float32), np.float32(0)).tobytes()
    copies = [memoryview(bytes(offset) + image)[offset:] for offset in range(0, 6000, 20)]
    (packed,) = set(map(gzipped, copies))
    assert gzip.decompress(packed) == image
    assert packed[4:8] == bytes(4)  # the header's date
    assert len(packed) < 0.4 * len(image)
