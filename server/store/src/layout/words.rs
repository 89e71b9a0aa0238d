//! Sequences of 64-bit words, in the byte order of the hosts.

use loco_core::Buffer;

pub(crate) const WORD: usize = 8;

#[inline]
pub(crate) fn push_words(bytes: &mut Vec<u8>, words: impl IntoIterator<Item = u64>) {
    words.into_iter().for_each(|word| bytes.extend_from_slice(&word.to_ne_bytes()));
}

#[inline]
pub(crate) fn encode_words(words: impl IntoIterator<Item = u64>) -> Buffer {
    let mut bytes = Buffer::new();
    push_words(&mut bytes, words);
    bytes
}

#[inline]
pub(crate) fn take_word(bytes: &mut &[u8]) -> u64 {
    let (word, rest) = bytes.split_first_chunk().expect("a whole word");
    *bytes = rest;
    u64::from_ne_bytes(*word)
}
