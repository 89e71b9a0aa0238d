//! Bitwise operations on whole values.

use locokv_store::Entry;

use crate::error::Result;
use crate::strings;

#[derive(Clone, Copy)]
pub enum Operator {
    And,
    Or,
    Xor,
    /// It takes one source.
    Not,
}

/// The result is as long as the longest source. The others are padded with zeros.
pub fn combine(operator: Operator, sources: &[&Entry<'_>]) -> Result<Vec<u8>> {
    let lengths = sources.iter().map(|source| strings::len(source)).collect::<Result<Vec<_>>>()?;
    // Each operator starts from the byte that leaves the first source as it is.
    let initial = if let Operator::And = operator { 0xff } else { 0 };
    let mut result = vec![initial; lengths.iter().copied().max().unwrap_or(0)];
    for (source, len) in sources.iter().zip(lengths) {
        let mut rest = &mut result[..];
        source.expect_pages(len)?;
        strings::for_each_part(source, 0..len, |part| {
            let pairs =
                rest.split_off_mut(..part.len()).expect("it is long enough").iter_mut().zip(part);
            match operator {
                Operator::And => pairs.for_each(|(byte, other)| *byte &= other),
                Operator::Or => pairs.for_each(|(byte, other)| *byte |= other),
                Operator::Xor => pairs.for_each(|(byte, other)| *byte ^= other),
                Operator::Not => pairs.for_each(|(byte, other)| *byte = !other),
            }
            true
        })?;
        if let Operator::And = operator {
            rest.fill(0);
        }
    }
    Ok(result)
}
