"""A separable Gaussian blur, some ten times quicker than SciPy's on small images."""

import numpy as np

from psstream.recon.kernel.jit import entry


@entry
def _convolve(result: np.ndarray, images: np.ndarray, taps: np.ndarray, stride: int) -> None:
    n_images, n_rows, n_floats = images.shape
    reach = len(taps) // 2
    margin = reach * stride
    padded = np.empty(n_floats + 2 * margin, np.float32)
    middle = padded[margin : margin + n_floats]
    for image in range(n_images):
        for row in range(n_rows):
            for at in range(n_floats):
                middle[at] = 0
            for tap in range(len(taps)):
                source, weight = images[image, (row + tap - reach) % n_rows], taps[tap]
                for at in range(n_floats):
                    middle[at] += weight * source[at]
            for at in range(margin):
                padded[at] = middle[at % stride]
                padded[margin + n_floats + at] = middle[n_floats - stride + at % stride]
            target = result[image, row]
            for at in range(n_floats):
                target[at] = 0
            for tap in range(len(taps)):
                source, weight = padded[tap * stride :], taps[tap]
                for at in range(n_floats):
                    target[at] += weight * source[at]


def blur(images: np.ndarray, deviation: float) -> np.ndarray:
    """Blur real or complex (..., row, column) in single precision; `deviation` is in pixels.

    Rows wrap around, as phase encoding does; the outermost columns are repeated.
    """
    stride = 2 if np.iscomplexobj(images) else 1
    images = np.require(images, np.complex64 if stride == 2 else np.float32, ("C", "W", "A"))
    reach = max(1, round(2.5 * deviation))
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / deviation) ** 2)
    result = np.empty_like(images)
    floats = (
        array.view(np.float32).reshape(-1, images.shape[-2], stride * images.shape[-1])
        for array in (result, images)
    )
    _convolve(*floats, (taps / taps.sum()).astype(np.float32), stride)
    return result
