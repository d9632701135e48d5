"""The frames' random numbers."""

import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from otfs_link.ops import streams
from tests.helpers import SIGMAS

CHANCE = 2 * stats.norm.sf(SIGMAS)


def test_the_words_are_those_of_splitmix64():
    """These are the first that Vigna's reference code gives for this seed."""
    words = streams.random_words(np.array([1234567]), 2).view(np.uint64)
    assert words.tolist() == [[6457827717110365317, 3203168211198807973]]


@given(st.integers(0, 2**64 - 1), st.integers(0, 30), st.sampled_from([0, 2**32 - 3, 2**50]))
def test_a_frame_has_its_own_key_in_any_batch_and_its_generator_gives_it_back(seed, purpose, first):
    numbers = first + np.arange(8)
    keys = streams.FrameStreams(seed, numbers).keys(purpose)
    assert len(set(keys)) == 8
    assert (streams.FrameStreams(seed, numbers[::-3]).keys(purpose) == keys[::-3]).all()
    assert [streams.keys_of(rng)[0] for rng in streams.generators(keys)] == list(keys)


def test_the_noise_is_gaussian_and_white_across_samples_frames_purposes_and_seeds():
    keys = [streams.FrameStreams(seed, np.arange(400)).keys(purpose) for seed in (0, 1) for purpose in (2, 3)]
    noises = [streams.serial_noise(each, (500,)) for each in keys]
    noise = noises[0]
    assert stats.kstest(np.abs(noise.ravel()) ** 2, "expon").pvalue > CHANCE
    assert stats.kstest(np.angle(noise.ravel()), "uniform", (-np.pi, 2 * np.pi)).pvalue > CHANCE
    shifted = [np.roll(noise, shift, (0, 1)) for shift in ((0, 1), (1, 0), (1, 1), (1, -1))]
    for x, y in itertools.combinations(noises + shifted, 2):
        assert abs(np.mean(x * y.conj())) < SIGMAS / noise.size**0.5
        assert abs(np.corrcoef(np.abs(x).ravel(), np.abs(y).ravel())[0, 1]) < SIGMAS / noise.size**0.5


def test_the_uniform_variates_are_independent_of_the_noise_of_their_stream():
    keys = streams.FrameStreams(3, np.arange(1000)).keys(streams.CHANNEL)
    variates, noise = streams.uniforms(keys, 50).ravel(), streams.serial_noise(keys, (50,)).ravel()
    assert stats.kstest(variates, "uniform").pvalue > CHANCE
    for part in np.abs(noise), np.angle(noise):
        assert abs(np.corrcoef(variates, part)[0, 1]) < SIGMAS / variates.size**0.5
