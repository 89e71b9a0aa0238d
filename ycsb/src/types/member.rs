//! Members and scores that can be checked on their own.
//!
//! A member's number is scattered over 31 bits, in another way for each key, so that a store gains
//! nothing from members that are in order or alike. With `--integers`, that is the member.
//!
//! ```text
//! text   | the scattered number: 8 hex digits | a check of it and the key: 8 hex digits |
//! score  | random: 42 bits | a check of the member: 10 bits |
//! ```

/// How many different members a key can have.
pub const NUMBERS: u32 = 1 << 31;

const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
const SCORE_CHECKS: u64 = 1 << 10;
const SCORE_LIMIT: u64 = 1 << 52;

#[derive(Clone, Copy)]
pub struct Member {
    key: u32,
    scattered: u32,
}

impl Member {
    pub fn new(key: u32, number: u32) -> Self {
        let product = number.wrapping_add(mix(key.into())).wrapping_mul(ODD as u32) % NUMBERS;
        Self { key, scattered: product ^ product >> 15 }
    }

    /// Whether `text` is that of any member of `key`.
    pub fn is_of(key: u32, text: &[u8]) -> bool {
        let digits = text.get(..8).and_then(|digits| str::from_utf8(digits).ok());
        digits
            .and_then(|digits| u32::from_str_radix(digits, 16).ok())
            .is_some_and(|scattered| Self { key, scattered }.text() == text)
    }

    pub fn integer(self) -> u64 {
        self.scattered.into()
    }

    pub fn text(self) -> [u8; 16] {
        let word = self.integer() << 32 | u64::from(self.check());
        std::array::from_fn(|place| b"0123456789abcdef"[(word >> (60 - 4 * place)) as usize % 16])
    }

    /// A number that depends on the member and on its key.
    pub fn check(self) -> u32 {
        mix(u64::from(self.key) << 32 | self.integer())
    }

    pub fn score(self, nonce: u64) -> u64 {
        nonce % SCORE_LIMIT / SCORE_CHECKS * SCORE_CHECKS + u64::from(self.check()) % SCORE_CHECKS
    }
}

fn mix(word: u64) -> u32 {
    let product = word.wrapping_add(1).wrapping_mul(ODD);
    ((product ^ product >> 32).wrapping_mul(ODD) >> 32) as u32
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn a_keys_members_differ_and_are_not_those_of_another_key() {
        let members = || (0..100_000).map(|number| Member::new(7, number));
        assert_eq!(members().map(Member::integer).collect::<HashSet<_>>().len(), 100_000);
        for text in members().map(Member::text).take(100) {
            assert!(Member::is_of(7, &text));
            assert!(!Member::is_of(8, &text) && !Member::is_of(7, &text[..15]));
        }
    }
}
