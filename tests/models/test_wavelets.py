from typing import get_args

import numpy as np
import pytest
import pywt
import torch

from forecast_platform.models.weits.wavelets import WAVELETS, Mode, WaveletBands

pytestmark = pytest.mark.filterwarnings("ignore:Level value")


def series(length):
    return torch.randn(length, 3, generator=torch.Generator().manual_seed(length))


def assert_matches_pywavelets(length, bands, wavelet, mode):
    x = series(length)
    found = WaveletBands(length, bands, wavelet, mode)(x)
    parts = pywt.wavedec(x.double().numpy(), wavelet, mode, level=bands - 1, axis=0)
    for band in range(bands):
        alone = [part * (index == band) for index, part in enumerate(parts)]
        np.testing.assert_allclose(
            found[band], pywt.waverec(alone, wavelet, mode, axis=0)[:length], atol=2e-4
        )
    torch.testing.assert_close(found.sum(0), x, atol=2e-4, rtol=0)


@pytest.mark.parametrize("wavelet", WAVELETS)
def test_every_wavelet_matches_pywavelets(wavelet):
    assert_matches_pywavelets(37, 3, wavelet, "symmetric")


@pytest.mark.parametrize("mode", get_args(Mode))
@pytest.mark.parametrize("wavelet", ["haar", "db2", "sym4", "bior2.2"])
@pytest.mark.parametrize("length", [24, 51, 301])
def test_every_mode_matches_pywavelets(length, wavelet, mode):
    assert_matches_pywavelets(length, 4, wavelet, mode)


@pytest.mark.parametrize("mode", get_args(Mode))
@pytest.mark.parametrize("wavelet", ["haar", "db3"])
def test_bands_sum_to_a_look_back_however_short(wavelet, mode):
    for length in (1, 2, 3, 5):
        for bands in (1, 2, 6):
            found = WaveletBands(length, bands, wavelet, mode)(series(length))
            assert found.shape == (bands, length, 3)
            torch.testing.assert_close(found.sum(0), series(length), atol=1e-3, rtol=0)


def test_bands_run_from_coarse_to_fine():
    slow, middle, fast = torch.ones(8), torch.tensor([1.0, 1, -1, -1] * 2), torch.tensor([1.0, -1] * 4)
    found = WaveletBands(8, 3, "haar", "symmetric")((slow + middle + fast)[:, None])
    torch.testing.assert_close(found[..., 0], torch.stack([slow, middle, fast]))
