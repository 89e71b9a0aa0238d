//! Large buffers that a worker's connections take turns with.
//!
//! A connection must not keep one while it is idle. Growing a new one for each batch would copy long
//! values several times over.

use std::cell::RefCell;

/// A connection keeps a buffer up to this size.
pub(super) const KEPT_BYTES: usize = 256 << 10;
const MAX_BUFFER_BYTES: usize = 4 << 20;
const MAX_TOTAL_BYTES: usize = 8 << 20;

#[derive(Default)]
pub(super) struct Spares(RefCell<Vec<Vec<u8>>>);

impl Spares {
    /// Takes an empty buffer away if it is large.
    #[inline]
    pub fn reclaim(&self, buffer: &mut Vec<u8>) {
        if buffer.capacity() > KEPT_BYTES {
            let (buffer, mut spares) = (std::mem::take(buffer), self.0.borrow_mut());
            let total = spares.iter().map(Vec::capacity).sum::<usize>() + buffer.capacity();
            spares.extend(
                (buffer.capacity() <= MAX_BUFFER_BYTES && total <= MAX_TOTAL_BYTES)
                    .then_some(buffer),
            );
        }
    }

    /// Moves a small buffer's bytes into a large one, if there is any.
    pub fn enlarge(&self, buffer: &mut Vec<u8>) {
        if let Some(mut spare) = self.0.borrow_mut().pop_if(|_| buffer.capacity() <= KEPT_BYTES) {
            spare.clear();
            spare.extend_from_slice(buffer);
            *buffer = spare;
        }
    }
}

#[test]
fn a_spare_shows_nothing_of_its_last_user_and_few_are_kept() {
    let (spares, mut buffer) = (Spares::default(), b"mine".to_vec());
    for bytes in [5 << 20, 3 << 20, 3 << 20, 3 << 20, KEPT_BYTES] {
        spares.reclaim(&mut vec![7; bytes]);
    }
    spares.enlarge(&mut buffer);
    assert_eq!(
        (&buffer[..], buffer.capacity(), spares.0.borrow().len()),
        (&b"mine"[..], 3 << 20, 1)
    );
}
