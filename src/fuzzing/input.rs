//! Reads a fuzzer's bytes as numbers, choices and parts. Past their end all is zero.

use fastrand::Rng;

#[derive(Clone, Copy)]
pub(crate) struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Up to `len` bytes.
    pub fn take(&mut self, len: usize) -> &'a [u8] {
        self.0.split_off(..len.min(self.0.len())).unwrap_or_default()
    }

    pub fn array<const N: usize>(&mut self) -> [u8; N] {
        let (mut array, taken) = ([0; N], self.take(N));
        array[..taken.len()].copy_from_slice(taken);
        array
    }

    pub fn byte(&mut self) -> u8 {
        self.array::<1>()[0]
    }

    pub fn short(&mut self) -> u16 {
        u16::from_be_bytes(self.array())
    }

    pub fn below(&mut self, limit: usize) -> usize {
        usize::from(self.byte()) % limit
    }

    /// For random bytes, true once in `times`. Never at the end.
    pub fn one_in(&mut self, times: usize) -> bool {
        self.below(times) == times - 1
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    /// The rest, as [`parts`] has joined it.
    pub fn parts(mut self) -> impl Iterator<Item = &'a [u8]> {
        std::iter::from_fn(move || {
            let len = (!self.is_empty()).then(|| self.short())?;
            Some(self.take(len.into()))
        })
    }

    /// Changes up to three of the first `reach` bytes, and may cut the end off.
    pub fn damage(&mut self, bytes: &mut Vec<u8>, reach: usize) {
        for _ in 0..self.below(4) {
            let (at, value) = (self.below(reach), self.byte());
            bytes.get_mut(at).into_iter().for_each(|byte| *byte = value);
        }
        if self.one_in(8) {
            bytes.truncate(self.byte().into());
        }
    }
}

/// Joins byte strings, each behind its length.
pub(crate) fn parts(parts: impl IntoIterator<Item = Vec<u8>>) -> Vec<u8> {
    let with_length = |part: Vec<u8>| [&(part.len() as u16).to_be_bytes()[..], &part].concat();
    parts.into_iter().flat_map(with_length).collect()
}

/// An input for a harness that reads it as steps. Short ones are quick, and long ones go deep.
pub(crate) fn script(random: &mut Rng) -> Vec<u8> {
    let most = 300 << random.u8(..4);
    noise(random, most)
}

/// Random bytes, from half of `most` to all.
pub(crate) fn noise(random: &mut Rng, most: usize) -> Vec<u8> {
    (0..random.usize(most / 2..=most)).map(|_| random.u8(..)).collect()
}
