import jax
import numpy as np
import pytest

from aldi_jax._algebra.threefry import fold_in, random_words, split

from .problems import key


def test_the_bits_are_those_of_jax():
    np.testing.assert_array_equal(random_words(key(), 3, 7), jax.random.bits(key(), (6, 7), np.uint32))
    for number in (0, 1, 2**30):
        assert fold_in(jax.random.key_data(key()), number) == jax.random.fold_in(key(), number)


@pytest.mark.parametrize("partitionable", [True, False])
def test_keys_split_as_in_jax(partitionable):
    with jax.threefry_partitionable(partitionable):
        expected = jax.random.key_data(jax.random.split(key(), 5))
        np.testing.assert_array_equal(split(np.asarray(jax.random.key_data(key())), 5), expected)
