//! Keys, values that can be checked on their own, and the requests that carry them.
//!
//! A value is a random word, followed by words that depend on it, on the key and on the value's
//! length. So a reader can tell a torn, shortened or misplaced value without knowing who wrote it.
//! It cannot tell a stale one.

pub const MIN_VALUE_BYTES: usize = 16;
/// The key of `--workload incr`.
pub const COUNTER: &[u8; 12] = b"ycsb:counter";

pub fn key_name(key: u32) -> [u8; 16] {
    tagged_key_name(b'0', key)
}

/// The tag keeps the keys of each data type apart.
pub fn tagged_key_name(tag: u8, key: u32) -> [u8; 16] {
    let mut name = *b"ycsb:00000000000";
    name[5] = tag;
    let mut rest = key;
    for digit in name[6..].iter_mut().rev() {
        *digit += (rest % 10) as u8;
        rest /= 10;
    }
    name
}

pub fn push_get(out: &mut Vec<u8>, key: u32) {
    out.extend_from_slice(b"*2\r\n$3\r\nGET\r\n$16\r\n");
    out.extend_from_slice(&key_name(key));
    out.extend_from_slice(b"\r\n");
}

pub fn push_incr(out: &mut Vec<u8>) {
    out.extend_from_slice(b"*2\r\n$4\r\nINCR\r\n$12\r\n");
    out.extend_from_slice(COUNTER);
    out.extend_from_slice(b"\r\n");
}

/// Values of one length.
pub struct Values {
    len: usize,
    /// What precedes each on the wire.
    pub header: Vec<u8>,
}

impl Values {
    pub fn new(len: usize) -> Self {
        Self { len, header: format!("${len}\r\n").into() }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn push_set(&self, out: &mut Vec<u8>, key: u32, nonce: u64) {
        out.extend_from_slice(b"*3\r\n$3\r\nSET\r\n$16\r\n");
        out.extend_from_slice(&key_name(key));
        out.extend_from_slice(b"\r\n");
        self.push_value(out, key, nonce);
    }

    #[inline]
    pub fn push_value(&self, out: &mut Vec<u8>, key: u32, nonce: u64) {
        out.extend_from_slice(&self.header);
        let end = out.len() + self.len;
        words(key, nonce, self.len)
            .take(self.len.div_ceil(8))
            .for_each(|word| out.extend_from_slice(&word));
        out.truncate(end);
        out.extend_from_slice(b"\r\n");
    }
}

/// Whether some run of this program wrote `value` for `key`.
pub fn is_valid(key: u32, value: &[u8]) -> bool {
    let (whole, tail) = value.as_chunks::<8>();
    let [nonce, _, ..] = whole else { return false };
    let mut expected = words(key, u64::from_le_bytes(*nonce), value.len());
    whole.iter().all(|&word| Some(word) == expected.next())
        && expected.next().is_some_and(|word| word.starts_with(tail))
}

/// The eight bytes of a value from offset `8 * index`.
pub fn word_at(key: u32, nonce: u64, len: usize, index: u32) -> [u8; 8] {
    word_by_index(key, nonce, len)(index.into())
}

fn words(key: u32, nonce: u64, len: usize) -> impl Iterator<Item = [u8; 8]> {
    (0..).map(word_by_index(key, nonce, len))
}

fn word_by_index(key: u32, nonce: u64, len: usize) -> impl Fn(u64) -> [u8; 8] {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let check = (nonce ^ (u64::from(key) << 32 | len as u64).wrapping_mul(ODD))
        .rotate_left(29)
        .wrapping_mul(ODD);
    move |index| {
        if index == 0 { nonce } else { check.wrapping_add(index.wrapping_mul(ODD)) }.to_le_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn value(key: u32, nonce: u64, len: usize) -> Vec<u8> {
        let mut request = Vec::new();
        Values::new(len).push_set(&mut request, key, nonce);
        request[request.len() - 2 - len..][..len].to_vec()
    }

    #[test]
    fn keys_are_ours_and_16_bytes_long() {
        assert_eq!(
            (&key_name(42), &key_name(u32::MAX)),
            (b"ycsb:00000000042", b"ycsb:04294967295")
        );
    }

    #[test]
    fn a_torn_shortened_or_misplaced_value_is_not_valid() {
        for len in [16, 17, 100] {
            let (old, new) = (value(7, 1, len), value(7, 2, len));
            assert!(is_valid(7, &old) && is_valid(7, &new));
            assert!(!is_valid(8, &old) && !is_valid(7, &old[..len - 1]) && !is_valid(7, b""));
            assert!(!is_valid(7, &[&old[..8], &new[8..]].concat()));
            assert!(!is_valid(7, &[&old[..len - 1], &[!old[len - 1]]].concat()));
        }
    }
}
