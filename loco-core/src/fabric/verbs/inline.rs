//! Which puts travel in their work request, which saves the NIC a read.
//!
//! The CPU copies an inline put's source when it is posted, ahead of all that is still in the queue.
//! Staging memory never changes under a put, so there that makes no difference. A put from a region
//! must read its source after the gets before a remote fence have landed, and after earlier puts
//! have read theirs. So it goes inline only when no such operation is outstanding.

use std::io;

use crate::fabric::operation::Operation;

/// The sizes to ask a provider for, until it accepts one.
const REQUESTED_BYTES: [u32; 3] = [220, 60, 0];

/// One queue's record of what a put must not overtake.
pub(super) struct Inlining {
    limit_bytes: u32,
    /// Where the regions start. Staging memory is below.
    regions: u64,
    /// The number of the last operation that a put from a region must follow, counted from one.
    last_obstacle: u64,
    completed: u64,
}

impl Inlining {
    pub fn new(limit_bytes: u32, regions: u64) -> Self {
        Self { limit_bytes, regions, last_obstacle: 0, completed: 0 }
    }

    /// Whether the queue's next operation, whose number is `number`, goes inline.
    pub fn admits(&mut self, operation: Operation, number: u64) -> bool {
        match operation {
            Operation::Put { local, len, .. } if local < self.regions => len <= self.limit_bytes,
            Operation::Put { len, .. }
                if len <= self.limit_bytes && self.last_obstacle <= self.completed =>
            {
                true
            }
            Operation::Put { .. } | Operation::RemoteFence => {
                self.last_obstacle = number;
                false
            }
            _ => false,
        }
    }

    /// Notes that the queue's first `count` operations are complete.
    pub fn complete(&mut self, count: u64) {
        self.completed = count;
    }
}

/// Makes a queue pair, and gives the inline size that it has. Like `ibv_create_qp`, `create`
/// replaces the size that it is asked for with the one that the provider grants.
pub(super) fn negotiate<T>(create: impl Fn(&mut u32) -> io::Result<T>) -> io::Result<(T, u32)> {
    let attempt = |mut bytes| create(&mut bytes).map(|made| (made, bytes));
    let [largest, smaller @ ..] = REQUESTED_BYTES;
    smaller.into_iter().fold(attempt(largest), |made, bytes| made.or_else(|_| attempt(bytes)))
}

#[cfg(test)]
mod tests {
    use super::*;

    const REGIONS: u64 = 1 << 20;

    fn staged(len: u32) -> Operation {
        Operation::Put { local: REGIONS - 1024, remote: 0, len }
    }

    fn direct(len: u32) -> Operation {
        Operation::Put { local: REGIONS, remote: 0, len }
    }

    #[test]
    fn a_put_from_a_region_goes_inline_only_if_it_overtakes_nothing() {
        for obstacle in [Operation::RemoteFence, direct(72)] {
            let mut inlining = Inlining::new(64, REGIONS);
            assert!(!inlining.admits(staged(72), 1));
            assert!(inlining.admits(direct(64), 2));
            assert!(!inlining.admits(obstacle, 3));
            assert!(inlining.admits(staged(64), 4));
            inlining.complete(2);
            assert!(!inlining.admits(direct(8), 5));
            inlining.complete(4);
            assert!(!inlining.admits(direct(8), 6), "the put before it has yet to read");
            inlining.complete(6);
            assert!(inlining.admits(direct(8), 7));
        }
    }

    #[test]
    fn the_inline_size_is_what_the_provider_grants() {
        let granted = |grant: fn(u32) -> Option<u32>| {
            let create = |bytes: &mut u32| {
                grant(*bytes).map(|granted| *bytes = granted).ok_or(io::Error::other("refused"))
            };
            negotiate(create).ok().map(|((), bytes)| bytes)
        };
        assert_eq!(granted(|asked| Some(asked.next_multiple_of(64))), Some(256));
        assert_eq!(granted(|asked| Some(asked.min(96))), Some(96));
        assert_eq!(granted(|asked| (asked <= 48).then_some(48)), Some(48));
        assert_eq!(granted(|_| None), None);
    }
}
