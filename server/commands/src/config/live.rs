//! The settings that CONFIG SET changes, on all nodes.
//!
//! Each change has a version from the clock, and a node keeps the highest. Nodes tell each other their changes
//! when an epoch begins, so one that was away or has restarted gets them too. They end with the last node.

use std::ops::RangeInclusive;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use locokv_resp::parse_integer;
use locokv_store::clock::unix_time;
use locokv_store::{Eviction, EvictionPolicy, NodeState};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::events::Events;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Setting {
    KeyspaceEvents,
    EvictionPolicy,
    /// A negative time turns the slow log off.
    SlowUs,
    SlowLogLen,
    IdleSeconds,
    KeepaliveSeconds,
    ScriptMs,
    SubscriberBytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Update {
    setting: Setting,
    version: u64,
    value: i64,
}

pub struct LiveSettings {
    values: [AtomicI64; Setting::COUNT],
    /// Zero until a setting is changed.
    versions: Mutex<[u64; Setting::COUNT]>,
    store: NodeState,
    eviction: Eviction,
}

impl Setting {
    const COUNT: usize = Self::SubscriberBytes as usize + 1;

    /// Redis's names. Some settings have two.
    pub(crate) const NAMED: [(&str, Self); Self::COUNT + 1] = [
        ("busy-reply-threshold", Self::ScriptMs),
        ("client-output-buffer-limit", Self::SubscriberBytes),
        ("lua-time-limit", Self::ScriptMs),
        ("maxmemory-policy", Self::EvictionPolicy),
        ("notify-keyspace-events", Self::KeyspaceEvents),
        ("slowlog-log-slower-than", Self::SlowUs),
        ("slowlog-max-len", Self::SlowLogLen),
        ("tcp-keepalive", Self::KeepaliveSeconds),
        ("timeout", Self::IdleSeconds),
    ];

    pub(crate) fn parse(self, text: &str, current: i64) -> Result<i64, String> {
        match self {
            Self::KeyspaceEvents => text.parse().map(Events::bits).map_err(String::from),
            Self::EvictionPolicy => {
                EvictionPolicy::named(text).map(|policy| policy as i64).ok_or_else(|| {
                    let names = EvictionPolicy::ALL.map(EvictionPolicy::name).join(", ");
                    format!("argument(s) must be one of the following: {names}")
                })
            }
            Self::SlowUs => number(text, -1..=i64::MAX),
            Self::SlowLogLen => number(text, 0..=1 << 16),
            Self::IdleSeconds => number(text, 0..=i32::MAX.into()),
            Self::KeepaliveSeconds => number(text, 0..=i16::MAX.into()),
            Self::ScriptMs => number(text, 1..=60_000),
            Self::SubscriberBytes => subscriber_bytes(text, current),
        }
    }
}

impl LiveSettings {
    /// `initial` gives each setting's value in the configuration.
    pub fn new(store: NodeState, eviction: Eviction, initial: impl Fn(Setting) -> i64) -> Self {
        let settings =
            Self { values: Default::default(), versions: Mutex::default(), store, eviction };
        Setting::NAMED
            .into_iter()
            .for_each(|(_, setting)| settings.store(setting, initial(setting)));
        settings
    }

    #[inline]
    pub fn get(&self, setting: Setting) -> i64 {
        self.values[setting as usize].load(Relaxed)
    }

    #[inline]
    pub fn seconds(&self, setting: Setting) -> Duration {
        Duration::from_secs(self.get(setting) as u64)
    }

    #[inline]
    pub(crate) fn events(&self) -> Events {
        Events(self.get(Setting::KeyspaceEvents) as u16)
    }

    /// A command that takes this long goes into the slow log.
    #[inline]
    pub(crate) fn slow(&self) -> Duration {
        Duration::from_micros(self.get(Setting::SlowUs) as u64)
    }

    pub(crate) fn text(&self, setting: Setting) -> String {
        match setting {
            Setting::KeyspaceEvents => self.events().to_string(),
            Setting::EvictionPolicy => self.eviction.get().name().into(),
            Setting::SubscriberBytes => {
                format!("normal 0 0 0 slave 0 0 0 pubsub {} 0 0", self.get(setting))
            }
            _ => self.get(setting).to_string(),
        }
    }

    /// An update that overrides all that this node knows of.
    pub(crate) fn update(&self, setting: Setting, value: i64) -> Update {
        let next = self.versions.lock()[setting as usize] + 1;
        Update { setting, version: next.max(unix_time().as_micros() as u64), value }
    }

    pub(crate) fn apply(&self, Update { setting, version, value }: Update) {
        let known = &mut self.versions.lock()[setting as usize];
        if (version, value) > (*known, self.get(setting)) {
            *known = version;
            self.store(setting, value);
        }
    }

    /// The latest of each setting that has been changed.
    pub(crate) fn updates(&self) -> Vec<Update> {
        let versions = self.versions.lock();
        let all = Setting::NAMED.into_iter().map(|(_, setting)| Update {
            setting,
            version: versions[setting as usize],
            value: self.get(setting),
        });
        all.filter(|update| update.version > 0).collect()
    }

    fn store(&self, setting: Setting, value: i64) {
        self.values[setting as usize].store(value, Relaxed);
        match setting {
            Setting::KeyspaceEvents => {
                self.store.report_removals(self.events().sends(Events::EXPIRED | Events::EVICTED))
            }
            Setting::EvictionPolicy => self.eviction.set(EvictionPolicy::ALL[value as usize]),
            _ => {}
        }
    }
}

fn number(text: &str, range: RangeInclusive<i64>) -> Result<i64, String> {
    let number =
        parse_integer(text.as_bytes()).ok_or("argument couldn't be parsed into an integer")?;
    let problem =
        || format!("argument must be between {} and {} inclusive", range.start(), range.end());
    range.contains(&number).then_some(number).ok_or_else(problem)
}

/// Of Redis's limits for each class of client, there is only the hard one for subscribers. Zero is none.
fn subscriber_bytes(text: &str, current: i64) -> Result<i64, String> {
    let (text, mut limit) = (text.to_lowercase(), Some(current));
    for class in text.split_whitespace().collect::<Vec<_>>().chunks(4) {
        match class {
            ["pubsub", hard, "0", "0"] => {
                limit = parse_size(hard).filter(|&bytes| bytes == 0 || bytes >= 64 << 10)
            }
            ["normal" | "slave" | "replica", "0", "0", "0"] => {}
            _ => return Err(ONLY_HARD_LIMIT.into()),
        }
    }
    limit.ok_or_else(|| ONLY_HARD_LIMIT.into())
}

const ONLY_HARD_LIMIT: &str = "LocoKV has only a hard limit for subscribers, of at least 64kb. Give it as in 'pubsub 32mb 0 0'";

/// In Redis's units.
pub(crate) fn parse_size(text: &str) -> Option<i64> {
    let (digits, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let units = [
        ("", 1),
        ("b", 1),
        ("k", 1000),
        ("kb", 1 << 10),
        ("m", 1_000_000),
        ("mb", 1 << 20),
        ("g", 1_000_000_000),
        ("gb", 1 << 30),
    ];
    parse_integer(digits.as_bytes())?.checked_mul(units.iter().find(|(name, _)| *name == unit)?.1)
}
