//! The operations of histories on values with pages, and the model that they must be linearizable against.
//!
//! Whatever its type, a value stands for a map from a few members to the ids of the writes that set them.

use std::collections::BTreeMap;

use locokv_store::{Entries, Entry};
use locokv_types::hashes::Hash;
use locokv_types::lists::List;
use locokv_types::sorted_sets::SortedSet;
use locokv_types::{Result, Sizes, strings};
use porcupine_rs::Model;
use rand::Rng;
use rand::seq::IndexedRandom;
use serde::{Deserialize, Serialize};

pub const MEMBERS: u8 = 24;
const TINY: &Sizes = &Sizes::TINY;
const ID_BYTES: usize = 4;

pub type Members = BTreeMap<u8, u32>;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Kind {
    Hash,
    SortedSet,
    /// Sorted by member, so that it is changed in the middle.
    List,
    String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Input {
    /// Gives all members of some keys.
    Read(Vec<usize>),
    /// Gives some members of some keys an id, or removes them if that is zero. Counts those that existed.
    Write(Vec<usize>, Vec<u8>, u32),
    Delete(usize),
    Rename(usize, usize),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Output {
    Done,
    Count(usize),
    Members(Vec<Members>),
    Refused,
    Unknown,
}

#[derive(Clone)]
pub struct Collections;

impl Model for Collections {
    type State = [Members; 2];
    type Op = (Input, Output);
    type Metadata = ();

    fn init() -> Self::State {
        Default::default()
    }

    fn step(state: &Self::State, (input, output): &Self::Op) -> (bool, Self::State) {
        let (mut state, mut count) = (state.clone(), 0);
        let expected = match *input {
            _ if *output == Output::Refused => Output::Refused,
            Input::Read(ref keys) => {
                Output::Members(keys.iter().map(|&key| state[key].clone()).collect())
            }
            Input::Write(ref keys, ref members, id) => {
                for (&key, &member) in
                    keys.iter().flat_map(|key| members.iter().map(move |member| (key, member)))
                {
                    let old = if id == 0 {
                        state[key].remove(&member)
                    } else {
                        state[key].insert(member, id)
                    };
                    count += usize::from(old.is_some());
                }
                Output::Count(count)
            }
            Input::Delete(key) => {
                state[key].clear();
                Output::Done
            }
            Input::Rename(from, to) => {
                state[to] = std::mem::take(&mut state[from]);
                Output::Done
            }
        };
        (expected == *output || *output == Output::Unknown, state)
    }
}

impl Input {
    /// `id` is that of a write.
    pub fn draw(random: &mut impl Rng, id: u32) -> Self {
        let keys = [vec![0], vec![0], vec![0], vec![1], vec![0, 1]].choose(random).unwrap().clone();
        let members =
            (0..random.random_range(1..MEMBERS)).map(|_| random.random_range(0..MEMBERS)).collect();
        match random.random_range(0..20) {
            0..9 => Self::Read(keys),
            9..14 => Self::Write(keys, members, id),
            14..18 => Self::Write(keys, members, 0),
            18 => Self::Delete(keys[0]),
            _ => Self::Rename(keys[0], 1 - keys[0]),
        }
    }

    pub fn keys(&self) -> Vec<usize> {
        match *self {
            Self::Read(ref keys) | Self::Write(ref keys, ..) => keys.clone(),
            Self::Delete(key) => vec![key],
            Self::Rename(from, to) => vec![from, to],
        }
    }

    /// Runs it on the entries of its keys.
    pub fn run(&self, kind: Kind, entries: &mut Entries<'_, '_>) -> Result<Output> {
        match self {
            Self::Read(_) => {
                return entries
                    .iter()
                    .map(|entry| read(kind, entry))
                    .collect::<Result<_>>()
                    .map(Output::Members);
            }
            Self::Write(_, members, id) => {
                let mut count = 0;
                for (index, &member) in (0..entries.len())
                    .flat_map(|index| members.iter().map(move |member| (index, member)))
                {
                    count += usize::from(write(kind, &mut entries[index], member, *id)?);
                }
                return Ok(Output::Count(count));
            }
            Self::Delete(_) => {}
            Self::Rename(..) if entries[0].exists() => {
                *entries[1].change_mut() = entries[0].duplicate()?
            }
            Self::Rename(..) => entries[1].delete(),
        }
        entries[0].delete();
        Ok(Output::Done)
    }
}

/// An id as a value. Some are long enough to have pages of their own.
fn encode(id: u32) -> Vec<u8> {
    id.to_le_bytes().repeat(if id.is_multiple_of(4) { 8 } else { 1 })
}

fn decode(bytes: &[u8]) -> u32 {
    u32::from_le_bytes(*bytes.last_chunk().unwrap())
}

fn read(kind: Kind, entry: &Entry<'_>) -> Result<Members> {
    let mut members = Members::new();
    let mut add = |member, id| {
        members.extend((id != 0).then_some((member, id)));
        Ok(())
    };
    match kind {
        Kind::Hash => Hash::open(entry, TINY)?
            .for_each(|field, value| add(field[0], decode(&value.bytes()?)))?,
        Kind::SortedSet => {
            let set = SortedSet::open(entry, TINY)?;
            // The tree gives the members, and the table their scores.
            set.for_each(0..set.len(), false, |member, _| {
                add(member[0], set.score(member)?.map_or(u32::MAX, |score| score as u32))
                    .map(|()| true)
            })?
        }
        Kind::List => {
            let list = List::open(entry, TINY)?;
            list.for_each(0..list.len(), false, |element| add(element[0], decode(element)))?
        }
        Kind::String => {
            let bytes = strings::read(entry, 0..strings::len(entry)?)?;
            (0..)
                .zip(bytes.chunks(ID_BYTES))
                .try_for_each(|(member, id)| add(member, decode(id)))?
        }
    }
    Ok(members)
}

/// Gives whether the member existed.
fn write(kind: Kind, entry: &mut Entry<'_>, member: u8, id: u32) -> Result<bool> {
    let name = &[member; 4];
    let before =
        if let Kind::List | Kind::String = kind { read(kind, entry)? } else { Members::new() };
    let mut existed = before.contains_key(&member);
    match kind {
        Kind::Hash => {
            let mut hash = Hash::open(entry, TINY)?;
            existed = if id == 0 { hash.remove(name)? } else { !hash.insert(name, &encode(id))? };
            hash.save();
        }
        Kind::SortedSet => {
            let mut set = SortedSet::open(entry, TINY)?;
            let old = set.score(name)?;
            if id == 0 {
                set.remove(name).map(drop)?
            } else {
                set.set(name, old, id.into())?
            }
            set.save();
            existed = old.is_some();
        }
        Kind::List => {
            let (mut list, index) =
                (List::open(entry, TINY)?, before.range(..member).count() as u64);
            list.remove_range(index..index + u64::from(existed))?;
            if id != 0 {
                list.insert(index, &[&[member], &encode(id)[..]].concat())?;
            }
            list.save();
        }
        Kind::String => {
            strings::write(entry, TINY, usize::from(member) * ID_BYTES, &id.to_le_bytes())?
        }
    }
    Ok(existed)
}
