//! The units in which commands take and give lengths.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    Meters,
    Kilometers,
    Feet,
    Miles,
}

impl Unit {
    /// Takes `m`, `km`, `ft` and `mi`, in any case.
    pub fn parse(name: &[u8]) -> Option<Self> {
        [("m", Self::Meters), ("km", Self::Kilometers), ("ft", Self::Feet), ("mi", Self::Miles)]
            .into_iter()
            .find_map(|(known, unit)| name.eq_ignore_ascii_case(known.as_bytes()).then_some(unit))
    }

    /// How many meters one of it is. Redis's mile is 4 mm short.
    pub fn meters(self) -> f64 {
        match self {
            Self::Meters => 1.0,
            Self::Kilometers => 1000.0,
            Self::Feet => 0.3048,
            Self::Miles => 1609.34,
        }
    }
}
