//! A disk for tests that keeps no promise but `fsync`'s.
//!
//! When the power is cut, each sector that was not synced has any of the contents that it has had, or garbage. So have
//! the files' lengths, and any of the changes to the directory may be undone. A sync that fails leaves its sectors
//! readable and never writes them, as Linux does.

use std::collections::BTreeMap;
use std::io::{self, Cursor};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::{Mutex, MutexGuard};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::disk::{ALIGNMENT, Disk, DiskFile, HEADROOM_BYTES, ReadSeek};

const SECTOR_BYTES: usize = 512;

/// Counts the steps of a simulation, those of its disks included, until the power goes. Clones share it.
#[derive(Clone)]
pub struct Power(Arc<AtomicU64>);

/// Clones share it.
#[derive(Clone)]
pub struct SimDisk(Arc<Mutex<State>>);

pub struct State {
    /// What its files may take. `None` if it never fills.
    pub capacity_bytes: Option<usize>,
    /// How likely a write or a sync is to fail.
    pub failure_chance: f64,
    power: Power,
    random: SmallRng,
    files: Vec<File>,
    names: BTreeMap<String, usize>,
    synced_names: BTreeMap<String, usize>,
}

#[derive(Default)]
struct File {
    bytes: Vec<u8>,
    synced: Vec<u8>,
    /// The writes since the last sync, each with its offset.
    writes: Vec<(usize, Vec<u8>)>,
}

struct OpenFile {
    disk: SimDisk,
    file: usize,
    name: String,
}

impl Default for Power {
    fn default() -> Self {
        Self(Arc::new(u64::MAX.into()))
    }
}

impl Power {
    pub fn cut_after(&self, steps: u64) {
        self.0.store(steps, Relaxed);
    }

    pub fn steps_left(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub fn is_on(&self) -> bool {
        self.steps_left() > 0
    }

    /// Gives whether there is power for another step.
    pub fn step(&self) -> bool {
        self.0.try_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_ok()
    }
}

impl SimDisk {
    pub fn new(seed: u64, power: Power) -> Self {
        let (files, names, synced_names) = Default::default();
        let random = SmallRng::seed_from_u64(seed);
        Self(Arc::new(Mutex::new(State {
            capacity_bytes: None,
            failure_chance: 0.0,
            power,
            random,
            files,
            names,
            synced_names,
        })))
    }

    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock()
    }

    /// Leaves what a power cut may leave.
    pub fn lose_unsynced(&self) {
        let State { random, files, names, synced_names, .. } = &mut *self.lock();
        let all: Vec<_> = names.keys().chain(synced_names.keys()).cloned().collect();
        for name in all.into_iter().filter(|_| random.random()) {
            match names.get(&name) {
                Some(&file) => synced_names.insert(name, file),
                None => synced_names.remove(&name),
            };
        }
        names.clone_from(synced_names);
        for file in files {
            let chance = [0.0, 0.5, 0.9, 1.0][random.random_range(0..4)];
            let len = if random.random_bool(chance) { file.bytes.len() } else { file.synced.len() };
            for (offset, bytes) in std::mem::take(&mut file.writes) {
                for (place, sector) in
                    (offset..).step_by(SECTOR_BYTES).zip(bytes.chunks(SECTOR_BYTES))
                {
                    if random.random_bool(chance) {
                        write_into(&mut file.synced, place, sector);
                    } else if random.random_bool(0.2) {
                        let torn =
                            [&sector[..random.random_range(0..64)], &random.random::<[u8; 32]>()]
                                .concat();
                        write_into(&mut file.synced, place, &torn);
                    }
                }
            }
            file.synced.resize(len, 0);
            file.bytes.clone_from(&file.synced);
        }
    }
}

impl State {
    /// Changes a file behind everybody's back.
    pub fn damage(&mut self, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let file = &mut self.files[self.names[name]];
        change(&mut file.bytes);
        file.synced.clone_from(&file.bytes);
    }

    fn step(&mut self) -> io::Result<()> {
        let has_failed = !self.power.step() || self.random.random_bool(self.failure_chance);
        if has_failed { Err(rustix::io::Errno::IO.into()) } else { Ok(()) }
    }

    fn sync(&mut self, file: usize) -> io::Result<()> {
        let outcome = self.step();
        if self.power.is_on() || outcome.is_ok() {
            let File { bytes, synced, writes } = &mut self.files[file];
            for (offset, written) in std::mem::take(writes).into_iter().filter(|_| outcome.is_ok())
            {
                write_into(synced, offset, &written);
            }
            synced.resize(bytes.len(), 0);
        }
        outcome
    }

    pub fn used_bytes(&self) -> usize {
        self.names.values().map(|&file| self.files[file].bytes.len()).sum()
    }
}

impl Disk for SimDisk {
    fn path(&self) -> &Path {
        Path::new("disk")
    }

    fn list(&self, prefix: &str) -> io::Result<Vec<String>> {
        Ok(self.lock().names.keys().filter(|name| name.starts_with(prefix)).cloned().collect())
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn ReadSeek>> {
        let state = self.lock();
        let file = *state.names.get(name).ok_or(io::ErrorKind::NotFound)?;
        Ok(Box::new(Cursor::new(state.files[file].bytes.clone())))
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        let state = &mut *self.lock();
        state.step()?;
        state.files.push(File::default());
        Ok(Box::new(OpenFile {
            disk: self.clone(),
            file: state.files.len() - 1,
            name: name.into(),
        }))
    }

    /// As when a process starts, this syncs the directory too.
    fn sync(&self, name: &str) -> io::Result<()> {
        let state = &mut *self.lock();
        let file = state.names[name];
        state.synced_names = state.names.clone();
        state.sync(file)
    }

    fn remove(&self, name: &str) {
        let state = &mut *self.lock();
        if state.power.step() {
            state.names.remove(name);
        }
    }

    fn free_bytes(&self) -> u64 {
        let state = self.lock();
        let free = |capacity: usize| {
            (capacity as u64 + HEADROOM_BYTES).saturating_sub(state.used_bytes() as u64)
        };
        state.capacity_bytes.map_or(u64::MAX / 2, free)
    }
}

impl DiskFile for OpenFile {
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        assert!((offset as usize | bytes.len() | bytes.as_ptr().addr()).is_multiple_of(ALIGNMENT));
        let state = &mut *self.disk.lock();
        state.step()?;
        write_into(&mut state.files[self.file].bytes, offset as usize, bytes);
        state.files[self.file].writes.push((offset as usize, bytes.into()));
        Ok(())
    }

    fn truncate(&mut self, len: u64) -> io::Result<()> {
        let state = &mut *self.disk.lock();
        state.step().map(|()| state.files[self.file].bytes.truncate(len as usize))
    }

    fn sync(&mut self) -> io::Result<()> {
        self.disk.lock().sync(self.file)
    }

    fn persist(&mut self) -> io::Result<()> {
        let state = &mut *self.disk.lock();
        state.sync(self.file)?;
        state.step()?;
        state.names.insert(self.name.clone(), self.file);
        state.step().map(|()| state.synced_names = state.names.clone())
    }
}

fn write_into(file: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    file.resize(file.len().max(offset + bytes.len()), 0);
    file[offset..offset + bytes.len()].copy_from_slice(bytes);
}
