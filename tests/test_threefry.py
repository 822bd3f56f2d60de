import jax
import numpy as np

from aldi_jax._algebra.threefry import fold_in, random_words

from .problems import key


def test_the_bits_are_those_of_jax():
    np.testing.assert_array_equal(random_words(key(), 3, 7), jax.random.bits(key(), (6, 7), np.uint32))
    for number in (0, 1, 2**30):
        assert fold_in(jax.random.key_data(key()), number) == jax.random.fold_in(key(), number)
