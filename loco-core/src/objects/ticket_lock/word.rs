//! The arithmetic of a lock's word.
//!
//! A lock is one word, which only remote atomics touch:
//!
//! ```text
//! | ticket being served: 48 bits | tickets outstanding: 16 bits |
//! ```
//!
//! Adding one takes the ticket `served + outstanding`. Adding `2^16 - 1` serves the next and
//! retires one's own. Neither field can carry into the other, and `served` wraps off the top.

pub(super) const TAKE: u64 = 1;
pub(super) const RELEASE: u64 = (1 << 16) - 1;
pub(super) const TICKET_MASK: u64 = (1 << 48) - 1;
/// How often one ticket passes between a thread's tasks before other threads get their turn.
pub(super) const MAX_HANDOVERS: u64 = 15;

pub(super) fn is_free(word: u64) -> bool {
    served(word) == ticket_of(word)
}

pub(super) fn served(word: u64) -> u64 {
    word >> 16
}

/// The ticket of whoever found `word` when it added [`TAKE`].
pub(super) fn ticket_of(word: u64) -> u64 {
    (served(word) + (word & 0xffff)) & TICKET_MASK
}

pub(super) fn first_sequence(ticket: u64) -> u64 {
    ticket * (MAX_HANDOVERS + 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tickets_are_served_in_order_across_the_wrap() {
        let mut word = (TICKET_MASK - 1) << 16;
        let mut tickets = Vec::new();
        for _ in 0..4 {
            tickets.push(ticket_of(word));
            word = word.wrapping_add(TAKE);
        }
        assert_eq!(tickets, [TICKET_MASK - 1, TICKET_MASK, 0, 1]);
        for ticket in tickets {
            assert_eq!(served(word), ticket);
            word = word.wrapping_add(RELEASE);
        }
        assert_eq!(word, 2 << 16);
    }
}
