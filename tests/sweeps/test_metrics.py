import jax
import numpy as np
import pytest
from skimage import metrics as reference

import jaxconv as jc
from jaxconv import metrics


@pytest.mark.parametrize("scale, offset, data_range", [(1, 0, 1), (50, 3000, None)])
def test_metrics_match_scikit_image(scale, offset, data_range, rng):
    truth = rng.random((20, 17)) * scale + offset
    x, data_range = truth + rng.normal(0, 0.1 * scale, truth.shape), data_range or np.ptp(truth)
    found = [float(f(x, truth)) for f in (metrics.error, metrics.psnr, metrics.ssim)]
    expected = [
        reference.normalized_root_mse(truth, x),
        reference.peak_signal_noise_ratio(truth, x, data_range=data_range),
        reference.structural_similarity(truth, x, data_range=data_range),
    ]
    assert found == pytest.approx(expected, 1e-4)


def test_eight_bit_colour_has_the_range_of_its_type(rng):
    truth, x = rng.integers(40, 200, (2, 12, 11, 3), np.uint8)
    assert metrics.psnr(x, truth) == pytest.approx(reference.peak_signal_noise_ratio(truth, x))
    expected = reference.structural_similarity(truth, x, channel_axis=-1)
    assert metrics.ssim(x, truth, channel_axis=-1) == pytest.approx(expected, abs=1e-5)


def test_the_error_has_a_gradient_and_survives_huge_values(rng):
    x, truth = rng.random((2, 20, 17), "f")
    expected = (x - truth) / np.linalg.norm(x - truth) / np.linalg.norm(truth)
    np.testing.assert_allclose(jax.grad(metrics.error)(x, truth), expected, 1e-4)
    np.testing.assert_allclose(metrics.error(x * 1e30, truth * 1e30), metrics.error(x, truth), 1e-5)


@pytest.mark.parametrize(
    "x, truth, message",
    [([1, 2], [1], "A.crop"), ([np.nan], [1], "NaN"), ([1, 2], [5, 5], "data_range")],
)
def test_bad_arguments(x, truth, message):
    with pytest.raises(jc.InputError, match=message):
        metrics.psnr(x, truth)


@pytest.mark.parametrize("scale", [1, 1e25])
def test_isnr_is_the_gain_in_psnr(scale, rng):
    truth, x, b = rng.random((3, 9, 8))
    gain = 10 * np.log10(np.square(b - truth).sum() / np.square(x - truth).sum())
    assert jc.metrics.isnr(scale * x, scale * truth, scale * b) == pytest.approx(gain, abs=1e-4)
    with pytest.raises(jc.InputError, match="observed has shape"):
        jc.metrics.isnr(x, truth, b[1:])


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_units_do_not_matter(unit, rng):
    truth = 2 + rng.random((8, 9), "f4")
    x, observed = truth + np.float32(rng.normal(0, 0.05, (2, 8, 9)))
    for metric in jc.metrics.error, jc.metrics.psnr, jc.metrics.ssim, jc.metrics.isnr:
        others = [truth, observed] if metric is jc.metrics.isnr else [truth]
        measure = jax.value_and_grad(metric, (0, 1))
        (value, slopes), (found, scaled) = (
            measure(*(np.float32(u) * a for a in (x, *others))) for u in (1, unit)
        )
        np.testing.assert_allclose(found, value, rtol=1e-4)
        np.testing.assert_allclose(np.array(scaled, float) * unit, slopes, rtol=0.01, atol=1e-4)
    wide = float(jc.metrics.psnr(unit * x, unit * truth, 1)) + 20 * np.log10(unit)
    assert wide == pytest.approx(-10 * np.log10(np.mean((x - truth) ** 2)), abs=1e-3)


def test_colours_and_batches_are_not_a_volume_to_ssim(rng):
    truth = rng.random((7, 9, 8, 3))
    x = truth + rng.normal(0, 0.2, truth.shape)
    each = [jc.metrics.ssim(x[i, ..., j], truth[i, ..., j]) for i in range(7) for j in range(3)]
    assert jc.metrics.ssim(x[0], truth[0]) == pytest.approx(np.mean(each[:3]), abs=1e-5)
    assert jc.metrics.ssim(x[:2], truth[:2]) == pytest.approx(np.mean(each[:6]), abs=1e-5)
    assert jc.metrics.ssim(x, truth, channel_axis=(0, -1)) == pytest.approx(np.mean(each), abs=1e-5)
    with pytest.raises(jc.InputError, match="channel_axis"):
        jc.metrics.ssim(x, truth)
