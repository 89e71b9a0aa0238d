//! Adding to one value, and counting it. A value starts sparse, and turns dense for good when it
//! outgrows that encoding.

use super::error::Error;
use super::estimate::Histogram;
use super::header::{self, Encoding};
use super::register::{REGISTERS, Register};
use super::sparse::Offer;
use super::{dense, sparse};

/// No valid value is longer: this one is sparse, with a run of two bytes for each register.
pub const MAX_BYTES: usize = header::BYTES + 2 * REGISTERS;

/// Redis's default `hll-sparse-max-bytes`. The header counts.
const MAX_SPARSE_BYTES: usize = 3000;

/// An empty value. PFADD marks its count as stale even if it adds no element, so this does too.
pub fn new() -> Vec<u8> {
    let mut value = [&header::new(Encoding::Sparse)[..], &sparse::EMPTY].concat();
    header::mark_stale(&mut value);
    value
}

/// Checks the whole value. Commands need not call it, as Redis's do not look so far.
pub fn validate(value: &[u8]) -> Result<(), Error> {
    match header::parse(value)? {
        (Encoding::Dense, _) => Ok(()),
        (Encoding::Sparse, body) => sparse::for_each_run(body, |_, _| ()),
    }
}

/// Whether the value changed. After an error, the elements before it have been added.
pub fn add(
    value: &mut Vec<u8>,
    elements: impl IntoIterator<Item: AsRef<[u8]>>,
) -> Result<bool, Error> {
    header::parse(value)?;
    elements.into_iter().try_fold(false, |has_changed, element| {
        Ok(raise(value, Register::of(element.as_ref()))? || has_changed)
    })
}

/// False if [`add`] would leave the value as it is.
pub fn would_change(
    value: &[u8],
    elements: impl IntoIterator<Item: AsRef<[u8]>>,
) -> Result<bool, Error> {
    let (encoding, body) = header::parse(value)?;
    for element in elements {
        let register = Register::of(element.as_ref());
        let held = match encoding {
            Encoding::Dense => dense::rank(body, register.index),
            Encoding::Sparse => sparse::rank(body, register.index)?,
        };
        if register.rank > held {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The cached count, or else a new estimate.
pub fn count(value: &[u8]) -> Result<i64, Error> {
    if let Some(count) = header::cached_count(value)? {
        return Ok(count);
    }
    let histogram = match header::parse(value)? {
        (Encoding::Dense, body) => Histogram::of(dense::ranks(body)),
        (Encoding::Sparse, body) => {
            let mut histogram = Histogram::new();
            sparse::for_each_run(body, |registers, rank| histogram.add(rank, registers.len()))?;
            histogram
        }
    };
    Ok(histogram.estimate())
}

/// As PFCOUNT of one key.
pub fn count_and_cache(value: &mut [u8]) -> Result<i64, Error> {
    count(value).inspect(|&count| header::set_count(value, count))
}

/// Whether the register held a lower rank.
pub(super) fn raise(value: &mut Vec<u8>, register: Register) -> Result<bool, Error> {
    let offer = match header::parse(value)?.0 {
        Encoding::Dense => Offer::NoRoom,
        Encoding::Sparse => sparse::raise(value, header::BYTES, MAX_SPARSE_BYTES, register)?,
    };
    let is_raised = match offer {
        Offer::Raised => true,
        Offer::NotHigher => false,
        Offer::NoRoom => {
            make_dense(value)?;
            dense::raise(&mut value[header::BYTES..], register)
        }
    };
    if is_raised {
        header::mark_stale(value);
    }
    Ok(is_raised)
}

pub(super) fn make_dense(value: &mut Vec<u8>) -> Result<(), Error> {
    let (Encoding::Sparse, runs) = header::parse(value)? else { return Ok(()) };
    let mut body = [0; dense::BYTES];
    sparse::for_each_run(runs, |registers, rank| {
        for index in registers {
            dense::raise(&mut body, Register { index, rank });
        }
    })?;
    value.splice(header::BYTES.., body);
    header::set_encoding(value, Encoding::Dense);
    Ok(())
}
