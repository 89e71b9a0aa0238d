//! The jobs that a primary runs together, grouped by key.

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

use super::job::Job;
use crate::layout::slot::Load;
use crate::operation::{Context, Key};

/// The most jobs that are looked up together. Their slots should stay in the cache until they run.
pub(super) const MAX_JOBS: usize = 512;

/// A group is known by its place, and is the jobs of one key.
pub(super) struct Turn<'a> {
    jobs: &'a [Job],
    /// For each job, the next of its group.
    next: Vec<Option<u16>>,
    groups: Vec<Group>,
    /// By group.
    pub keys: Vec<Key<'a>>,
}

struct Group {
    first: u16,
    last: u16,
    load: Load,
}

impl<'a> Turn<'a> {
    pub fn new(context: &Context, jobs: &'a [Job]) -> Self {
        let (mut groups, mut keys) = (Vec::<Group>::new(), Vec::<Key<'_>>::new());
        let (mut next, mut by_key) = (vec![None; jobs.len()], HashTable::with_capacity(jobs.len()));
        groups.reserve_exact(jobs.len());
        keys.reserve_exact(jobs.len());
        for (job, place) in jobs.iter().zip(0..) {
            let key_of = |group: &u16| &keys[usize::from(*group)];
            let is_its_key = |group: &u16| {
                key_of(group).hash == job.write.hash && key_of(group).bytes == job.key_bytes()
            };
            match by_key.entry(job.write.hash.mixed(), is_its_key, |group| key_of(group).hash()) {
                Entry::Occupied(entry) => {
                    let group = &mut groups[usize::from(*entry.get())];
                    next[usize::from(group.last)] = Some(place);
                    (group.last, group.load) = (place, group.load.max(job.write.load));
                }
                Entry::Vacant(entry) => {
                    entry.insert(groups.len() as u16);
                    groups.push(Group { first: place, last: place, load: job.write.load });
                    keys.push(job.key(context));
                }
            }
        }
        Self { jobs, next, groups, keys }
    }

    /// What the group's jobs need of their key.
    #[inline]
    pub fn load(&self, group: usize) -> Load {
        self.groups[group].load
    }

    #[inline]
    pub fn has_several(&self, group: usize) -> bool {
        self.groups[group].first != self.groups[group].last
    }

    #[inline]
    pub fn jobs_of(&self, group: usize) -> impl Iterator<Item = &'a Job> + Clone {
        let after = |&place: &u16| self.next[usize::from(place)];
        let places = std::iter::successors(Some(self.groups[group].first), after);
        places.map(|place| &self.jobs[usize::from(place)])
    }
}
