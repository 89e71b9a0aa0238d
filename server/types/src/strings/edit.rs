//! Changing a string in place.

pub fn append(value: &mut Vec<u8>, suffix: &[u8]) {
    value.extend_from_slice(suffix);
}

/// Overwrites the bytes from `offset` on. A value that is too short is padded first.
pub fn set_range(value: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    let end = offset + bytes.len();
    pad(value, end);
    value[offset..end].copy_from_slice(bytes);
}

/// Adds zeros until the value has at least `len` bytes.
pub fn pad(value: &mut Vec<u8>, len: usize) {
    value.resize(len.max(value.len()), 0);
}

/// The capacity that a buffer needs for a value of `len` bytes. `None` if it has enough.
pub fn grown_capacity(capacity: usize, len: usize) -> Option<usize> {
    // A value that grows a second time before its commit may well grow again.
    (capacity < len).then(|| len.max(capacity + capacity / 4))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_edit_pads_with_zeros_and_never_shortens() {
        let mut value = b"ab".to_vec();
        set_range(&mut value, 3, b"d");
        append(&mut value, b"e");
        set_range(&mut value, 0, b"A");
        assert_eq!(value, b"Ab\0de");
    }

    #[test]
    fn a_buffer_that_grows_again_grows_by_at_least_a_quarter() {
        assert_eq!(
            [0, 96, 100].map(|capacity| grown_capacity(capacity, 100)),
            [Some(100), Some(120), None]
        );
    }
}
