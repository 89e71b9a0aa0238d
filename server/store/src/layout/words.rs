//! Sequences of 64-bit words, in the byte order of the hosts.

use loco_core::Buffer;

pub(crate) const WORD: usize = 8;

#[inline(always)]
pub(crate) fn push_words(bytes: &mut Vec<u8>, words: impl IntoIterator<Item = u64>) {
    for word in words {
        bytes.extend_from_slice(&word.to_ne_bytes());
    }
}

#[inline(always)]
pub(crate) fn encode_words(words: impl IntoIterator<Item = u64>) -> Buffer {
    let mut bytes = Buffer::new();
    push_words(&mut bytes, words);
    bytes
}

#[inline(always)]
pub(crate) fn take_word(bytes: &mut &[u8]) -> u64 {
    let (word, rest) = bytes.split_first_chunk().expect("a whole word");
    *bytes = rest;
    u64::from_ne_bytes(*word)
}
