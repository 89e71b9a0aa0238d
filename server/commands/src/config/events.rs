//! The classes of keyspace notifications, and the letters of `notify-keyspace-events`.

use std::fmt;
use std::ops::BitOr;
use std::str::FromStr;

/// A set of classes, with the kinds of channel that their events go to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Events(pub(super) u16);

/// One for each bit, in the order in which Redis shows them. Nothing is of the class `d`, which is for modules.
const LETTERS: &str = "g$lshzxetdnKEm";

impl Events {
    pub(crate) const GENERIC: Self = Self(1);
    pub(crate) const STRING: Self = Self(1 << 1);
    pub(crate) const LIST: Self = Self(1 << 2);
    pub(crate) const SET: Self = Self(1 << 3);
    pub(crate) const HASH: Self = Self(1 << 4);
    pub(crate) const SORTED_SET: Self = Self(1 << 5);
    pub(crate) const EXPIRED: Self = Self(1 << 6);
    pub(crate) const EVICTED: Self = Self(1 << 7);
    pub(crate) const STREAM: Self = Self(1 << 8);
    pub(crate) const NEW: Self = Self(1 << 10);
    /// A channel for each key, and one for each event.
    pub(crate) const BY_KEY: Self = Self(1 << 11);
    pub(crate) const BY_EVENT: Self = Self(1 << 12);
    pub(crate) const MISS: Self = Self(1 << 13);
    /// What the letter `A` stands for.
    const USUAL: Self = Self((1 << 10) - 1);

    #[inline]
    pub(crate) fn has_any(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    /// Whether events of any of these classes are sent.
    #[inline]
    pub(crate) fn sends(self, classes: Self) -> bool {
        self.has_any(classes) && self.has_any(Self::BY_KEY | Self::BY_EVENT)
    }

    /// The classes that a write in this group of the command table may have events of.
    pub(crate) fn of_group(group: &str) -> Self {
        let own = match group {
            "string" | "bitmap" | "hyperloglog" => Self::STRING,
            "list" => Self::LIST,
            "set" => Self::SET,
            "hash" => Self::HASH,
            "sorted-set" | "geo" => Self::SORTED_SET,
            "stream" => Self::STREAM,
            _ => Self::default(),
        };
        own | Self::GENERIC | Self::NEW
    }

    /// Whether any command has events.
    #[inline]
    pub(crate) fn concerns_commands(self) -> bool {
        self.sends(Self(!(Self::EXPIRED | Self::EVICTED | Self::BY_KEY | Self::BY_EVENT).0))
    }

    pub fn bits(self) -> i64 {
        self.0.into()
    }
}

impl BitOr for Events {
    type Output = Self;

    #[inline]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl FromStr for Events {
    type Err = &'static str;

    fn from_str(letters: &str) -> Result<Self, Self::Err> {
        let class = |letter| match letter {
            'A' => Some(Self::USUAL),
            _ => LETTERS.find(letter).map(|bit| Self(1 << bit)),
        };
        let all =
            letters.chars().try_fold(Self::default(), |all, letter| Some(all | class(letter)?));
        all.ok_or("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.")
    }
}

impl fmt::Display for Events {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let has_usual = self.0 & Self::USUAL.0 == Self::USUAL.0;
        let rest = if has_usual { self.0 & !Self::USUAL.0 } else { self.0 };
        let letters = LETTERS.chars().enumerate().filter(|(bit, _)| rest >> bit & 1 == 1);
        let letters = has_usual.then_some('A').into_iter().chain(letters.map(|(_, letter)| letter));
        out.write_str(&letters.collect::<String>())
    }
}

#[test]
fn letters_come_back_as_redis_shows_them() {
    for (given, shown) in
        [("", ""), ("KA", "AK"), ("EA", "AE"), ("gKE", "gKE"), ("$lshzxeKE", "$lshzxeKE")]
    {
        assert_eq!(given.parse::<Events>().unwrap().to_string(), shown);
    }
    assert!("Kq".parse::<Events>().is_err());
}
