//! The stream of operations that one thread's connections draw from.

use std::collections::VecDeque;
use std::iter::StepBy;
use std::ops::Range;
use std::time::Instant;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rand_distr::Zipf;

use crate::options::{Distribution, Options, Workload};
use crate::routing::Routing;

const THETA: f64 = 0.99;
/// A prime above any number of keys, so multiplying by it permutes them.
const SCRAMBLE: u64 = 4_294_967_311;
/// Operations drawn for a shard whose connections are this far behind are dropped.
const MAX_BACKLOG: usize = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Read,
    Update,
    Insert,
    /// A read, whose reply is followed by an update.
    Modify,
    /// Of the one counter, whatever the operation's key.
    Increment,
}

#[derive(Clone, Copy)]
pub struct Operation {
    pub kind: Kind,
    pub key: u32,
}

/// An operation, and the moment that its latency counts from.
pub type Sent = (Operation, Instant);

/// Which of all threads, on all nodes, a source is for.
#[derive(Clone, Copy)]
pub struct Share {
    pub index: u32,
    pub of: u32,
}

pub struct Source<'a> {
    /// `None` for the prefill.
    drawn: Option<Keys>,
    workload: Workload,
    /// The keys that are this thread's to insert.
    fresh: StepBy<Range<u32>>,
    /// Those whose insert has been answered, oldest first.
    inserted: Vec<u32>,
    routing: &'a Routing,
    /// By shard: operations that were drawn while looking for another shard's.
    backlogs: Vec<VecDeque<Operation>>,
    random: SmallRng,
}

struct Keys {
    distribution: Distribution,
    count: u32,
    ranks: Zipf<f64>,
}

impl<'a> Source<'a> {
    /// Sets this thread's share of the keys, once each.
    pub fn prefill(options: &Options, routing: &'a Routing, share: Share, seed: u32) -> Self {
        let fresh = (share.index..options.keys).step_by(share.of as usize);
        Self { drawn: None, fresh, ..Self::measured(options, routing, share, !seed) }
    }

    pub fn measured(options: &Options, routing: &'a Routing, share: Share, seed: u32) -> Self {
        Self {
            drawn: Some(Keys::new(options.distribution, options.keys)),
            workload: options.workload,
            fresh: (options.keys.saturating_add(share.index)..u32::MAX).step_by(share.of as usize),
            inserted: Vec::new(),
            routing,
            backlogs: vec![VecDeque::new(); routing.shards()],
            random: SmallRng::seed_from_u64(u64::from(seed) << 32 | u64::from(share.index)),
        }
    }

    /// The next operation for a connection of `shard`.
    #[inline]
    pub fn next(&mut self, shard: usize) -> Option<Operation> {
        if let Some(operation) = self.backlogs[shard].pop_front() {
            return Some(operation);
        }
        if !self.routing.has_keys(shard) {
            return None;
        }
        loop {
            let operation = self.draw()?;
            let owner = self.routing.shard_of(operation.key);
            if owner == shard {
                return Some(operation);
            }
            if self.backlogs[owner].len() < MAX_BACKLOG || self.drawn.is_none() {
                self.backlogs[owner].push_back(operation);
            }
        }
    }

    /// A random word for a value.
    #[inline]
    pub fn nonce(&mut self) -> u64 {
        self.random.random()
    }

    /// Lets later reads choose a key, now that it exists.
    pub fn note_inserted(&mut self, key: u32) {
        self.inserted.push(key);
    }

    #[inline]
    fn draw(&mut self) -> Option<Operation> {
        let Some(keys) = &self.drawn else {
            return self.fresh.next().map(|key| Operation { kind: Kind::Update, key });
        };
        let (percent_reads, other) = match self.workload {
            Workload::Read | Workload::C => (100, Kind::Update),
            Workload::Mixed | Workload::A => (50, Kind::Update),
            Workload::Write => (0, Kind::Update),
            Workload::Insert => (0, Kind::Insert),
            Workload::Incr => return Some(Operation { kind: Kind::Increment, key: 0 }),
            Workload::B => (95, Kind::Update),
            Workload::D => (95, Kind::Insert),
            Workload::F => (50, Kind::Modify),
            Workload::Hget
            | Workload::Sismember
            | Workload::Zscore
            | Workload::Zrank
            | Workload::Lindex
            | Workload::Getbit
            | Workload::Getrange => (100, Kind::Update),
            Workload::Hset
            | Workload::Sadd
            | Workload::Zadd
            | Workload::Lpush
            | Workload::Xadd
            | Workload::Append
            | Workload::Setbit
            | Workload::Expire => (0, Kind::Update),
            Workload::E => unreachable!("the options were checked"),
        };
        let kind =
            if self.random.random_range(0..100u32) < percent_reads { Kind::Read } else { other };
        let key = if kind == Kind::Insert {
            self.fresh.next()?
        } else {
            keys.draw(&self.inserted, &mut self.random)
        };
        Some(Operation { kind, key })
    }
}

impl Keys {
    fn new(distribution: Distribution, count: u32) -> Self {
        Self { distribution, count, ranks: Zipf::new(count.into(), THETA).expect("there is a key") }
    }

    #[inline]
    fn draw(&self, inserted: &[u32], random: &mut SmallRng) -> u32 {
        match self.distribution {
            Distribution::Uniform => random.random_range(0..self.count),
            Distribution::Zipfian => scramble(random.sample(self.ranks) as u32, self.count),
            Distribution::Latest => {
                let rank = random.sample(self.ranks) as usize;
                let older = || self.count - (rank - inserted.len()) as u32;
                inserted.len().checked_sub(rank).map_or_else(older, |place| inserted[place])
            }
        }
    }
}

/// Permutes the numbers below `count`.
pub fn scramble(rank: u32, count: u32) -> u32 {
    (u64::from(rank) * (SCRAMBLE % u64::from(count)) % u64::from(count)) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zipfian_keys_follow_the_exact_distribution() {
        const KEYS: u32 = 1000;
        const DRAWS: usize = 2_000_000;
        let seed = 1;
        println!("seed {seed}");
        let (keys, mut random) =
            (Keys::new(Distribution::Zipfian, KEYS), SmallRng::seed_from_u64(seed));
        let mut counts = [0.0; KEYS as usize];
        (0..DRAWS).for_each(|_| counts[keys.draw(&[], &mut random) as usize] += 1.0);
        let weight = |rank: u32| f64::from(rank).powf(-0.99);
        let total: f64 = (1..=KEYS).map(weight).sum();
        let deviation = |rank| {
            let expected = DRAWS as f64 * weight(rank) / total;
            (counts[scramble(rank, KEYS) as usize] - expected).powi(2) / expected
        };
        // Chi-squared with 999 degrees of freedom passes 1200 once in 70,000 tries.
        assert!((1..=KEYS).map(deviation).sum::<f64>() < 1200.0);
    }

    #[test]
    fn each_workload_has_its_mix_and_the_latest_key_is_the_most_popular() {
        let routing = Routing::anywhere(Vec::new());
        for (name, other, percent) in [
            ("a", Kind::Update, 50),
            ("b", Kind::Update, 5),
            ("c", Kind::Update, 0),
            ("D", Kind::Insert, 5),
            ("f", Kind::Modify, 50),
        ] {
            let options =
                <Options as clap::Parser>::parse_from(["", "--keys", "1000", "--workload", name]);
            let mut source = Source::measured(&options, &routing, Share { index: 1, of: 2 }, 1);
            source.note_inserted(7777);
            let operations: Vec<_> = (0..100_000).map(|_| source.next(0).unwrap()).collect();
            let count = |is_counted: &dyn Fn(&Operation) -> bool| {
                operations.iter().filter(|&operation| is_counted(operation)).count()
            };
            let (others, reads) = (
                count(&|operation| operation.kind == other),
                count(&|operation| operation.kind == Kind::Read),
            );
            assert!(others.abs_diff(1000 * percent) < 700 && others + reads == 100_000, "{name}");
            if other == Kind::Insert {
                let inserts = operations.iter().filter(|operation| operation.kind == other);
                assert!(
                    inserts.map(|operation| operation.key).eq((1001..).step_by(2).take(others))
                );
                let [newest, next, third] = [7777, 999, 998].map(|key| {
                    count(&|operation| operation.kind == Kind::Read && operation.key == key)
                });
                assert!(newest > next && next > third && third > reads / 30);
            }
        }
    }

    #[test]
    fn scrambling_loses_no_key() {
        for count in [1, 2, 1000, 65_536] {
            let mut keys: Vec<_> = (1..=count).map(|rank| scramble(rank, count)).collect();
            keys.sort_unstable();
            assert!(keys.into_iter().eq(0..count));
        }
    }
}
