//! Bitwise operations on whole values.

#[derive(Clone, Copy)]
pub enum Operator {
    And,
    Or,
    Xor,
    /// It takes one source.
    Not,
}

/// The result is as long as the longest source. The others are padded with zeros.
pub fn combine(operator: Operator, sources: &[&[u8]]) -> Vec<u8> {
    // Each operator starts from the byte that leaves the first source as it is.
    let (initial, apply): (u8, fn(u8, u8) -> u8) = match operator {
        Operator::And => (0xff, |left, right| left & right),
        Operator::Or => (0, |left, right| left | right),
        Operator::Xor => (0, |left, right| left ^ right),
        Operator::Not => (0, |_, right| !right),
    };
    let mut result = vec![initial; sources.iter().map(|source| source.len()).max().unwrap_or(0)];
    for source in sources {
        let padded = source.iter().copied().chain(std::iter::repeat(0));
        result.iter_mut().zip(padded).for_each(|(byte, other)| *byte = apply(*byte, other));
    }
    result
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shorter_source_is_padded_with_zeros() {
        let sources: [&[u8]; 2] = [&[0b1100, 0xff], &[0b1010]];
        assert_eq!(combine(Operator::And, &sources), [0b1000, 0]);
        assert_eq!(combine(Operator::Or, &sources), [0b1110, 0xff]);
        assert_eq!(combine(Operator::Xor, &sources), [0b0110, 0xff]);
        assert_eq!(combine(Operator::Not, &sources[..1]), [0b1111_0011, 0]);
    }
}
