//! Operations as bytes.
//!
//! ```text
//! | kind: u32 | length: u32 | offset: u64 | then a put's bytes, or an atomic's two operands
//! ```
//!
//! A get is answered with its bytes and an atomic with one word, in order and with no header. Nothing
//! else is answered.

use crate::fabric::operation::Atomic;
use crate::ids::ThreadId;

pub(super) const HEADER_BYTES: usize = 16;
/// The longest put or get. Longer ones are sent in pieces, which bounds both ends' buffers.
pub(super) const PIECE_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, Debug)]
pub(super) enum Request<'a> {
    Put { offset: u64, bytes: &'a [u8] },
    Get { offset: u64, len: usize },
    Atomic { offset: u64, atomic: Atomic },
    Wake(ThreadId),
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Violation {
    #[error("it sent an operation of an unknown kind or length")]
    Malformed,
    #[error("it reached outside the memory that it may use")]
    OutOfBounds,
}

/// Appends a put's header and room for its bytes, and gives that room.
pub(super) fn push_put(out: &mut Vec<u8>, offset: u64, len: usize) -> &mut [u8] {
    push_header(out, 0, len, offset);
    let start = out.len();
    out.resize(start + len, 0);
    &mut out[start..]
}

pub(super) fn push_get(out: &mut Vec<u8>, offset: u64, len: usize) {
    push_header(out, 1, len, offset);
}

pub(super) fn push_atomic(out: &mut Vec<u8>, offset: u64, atomic: Atomic) {
    let (kind, operands) = match atomic {
        Atomic::FetchAdd(amount) => (2, [amount, 0]),
        Atomic::CompareSwap { expected, new } => (3, [expected, new]),
    };
    push_header(out, kind, 0, offset);
    out.extend_from_slice(operands.map(u64::to_le_bytes).as_flattened());
}

pub(super) fn push_wake(out: &mut Vec<u8>, thread: ThreadId) {
    push_header(out, 4, 0, thread.0.into());
}

fn push_header(out: &mut Vec<u8>, kind: u64, len: usize, offset: u64) {
    out.extend_from_slice([kind | (len as u64) << 32, offset].map(u64::to_le_bytes).as_flattened());
}

/// The first request of `input` and its length, or `None` if it is not all there.
pub(super) fn parse(input: &[u8]) -> Result<Option<(Request<'_>, usize)>, Violation> {
    let word = |index: usize| input.as_chunks().0.get(index).copied().map(u64::from_le_bytes);
    let Some((head, offset)) = word(0).zip(word(1)) else { return Ok(None) };
    let (kind, len) = (head as u32, (head >> 32) as usize);
    let atomic = |atomic| (Request::Atomic { offset, atomic }, HEADER_BYTES + 16);
    Ok(match (kind, len) {
        (0, ..=PIECE_BYTES) => input
            .get(HEADER_BYTES..HEADER_BYTES + len)
            .map(|bytes| (Request::Put { offset, bytes }, HEADER_BYTES + len)),
        (1, ..=PIECE_BYTES) => Some((Request::Get { offset, len }, HEADER_BYTES)),
        (2, 0) => word(2).zip(word(3)).map(|(amount, _)| atomic(Atomic::FetchAdd(amount))),
        (3, 0) => word(2)
            .zip(word(3))
            .map(|(expected, new)| atomic(Atomic::CompareSwap { expected, new })),
        (4, 0) => Some((
            Request::Wake(ThreadId(offset.try_into().map_err(|_| Violation::Malformed)?)),
            HEADER_BYTES,
        )),
        _ => return Err(Violation::Malformed),
    })
}
