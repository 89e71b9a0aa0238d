//! The node's directory: its membership state, its snapshots and its log.
//!
//! A file is written under a temporary name, synced, and only then given its real one. So a file that has its real
//! name and lacks what was written before that has been damaged since.

use std::fmt::Display;
use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::fs::{OFlags, fcntl_setfl};

use crate::disk::{Disk, DiskFile, ReadSeek};
use crate::fatal::Fatal;

/// An operator creates this file to let the cluster go on from a state that may be out of date.
pub(crate) const START_OVER_FILE: &str = "start-over";
const TEMPORARY: &str = ".partial";

/// Keeps other processes out of the directory while it lives.
pub(crate) struct DataDir {
    path: PathBuf,
    handle: File,
    /// What a test has added to each sync.
    sync_delay: Duration,
}

pub(crate) struct NewFile {
    file: File,
    /// `None` once it is persisted.
    temporary: Option<PathBuf>,
    path: PathBuf,
    directory: File,
    is_direct: bool,
    sync_delay: Duration,
}

impl DataDir {
    pub fn claim(path: &Path, sync_delay: Duration) -> Result<Self, Fatal> {
        let shown = path.display();
        let unusable = |cause| format!("cannot use {shown} as `data_dir`: {cause}");
        let handle = create_durably(path).and_then(|()| File::open(path)).map_err(unusable)?;
        handle.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => {
                format!("another process is using {shown}. Give each node a `data_dir` of its own")
            }
            TryLockError::Error(cause) => unusable(cause),
        })?;
        // A process that died may have named a file and not synced that.
        handle.sync_all().map_err(unusable)?;
        Ok(Self { path: path.into(), handle, sync_delay })
    }

    /// Removes what a process that died was writing.
    pub fn remove_temp_files(&self, is_ours: impl Fn(&str) -> bool) -> io::Result<()> {
        let temp_files = self
            .names()?
            .into_iter()
            .filter(|name| name.strip_suffix(TEMPORARY).is_some_and(&is_ours));
        temp_files.into_iter().try_for_each(|name| fs::remove_file(self.path.join(name)))
    }

    /// Replaces a small file.
    pub fn replace(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        let mut file = self.new_file(name)?;
        file.write_at(0, bytes)?;
        file.persist()
    }

    fn new_file(&self, name: &str) -> io::Result<NewFile> {
        let (temporary, directory) =
            (self.path.join(format!("{name}{TEMPORARY}")), self.handle.try_clone()?);
        // The files hold users' values.
        let file =
            File::options().mode(0o600).write(true).create(true).truncate(true).open(&temporary)?;
        let (temporary, path) = (Some(temporary), self.path.join(name));
        Ok(NewFile {
            file,
            temporary,
            path,
            directory,
            is_direct: false,
            sync_delay: self.sync_delay,
        })
    }

    fn names(&self) -> io::Result<Vec<String>> {
        let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
        fs::read_dir(&self.path)?.map(|entry| entry.map(name)).collect()
    }
}

impl Disk for DataDir {
    fn path(&self) -> &Path {
        &self.path
    }

    fn list(&self, prefix: &str) -> io::Result<Vec<String>> {
        let mut names = self.names()?;
        names.retain(|name| name.starts_with(prefix) && !name.ends_with(TEMPORARY));
        Ok(names)
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn ReadSeek>> {
        Ok(Box::new(File::open(self.path.join(name))?))
    }

    /// It is written past the page cache where the file system allows that. The cache would take a core at full
    /// speed, and its write-back would hold up the log's syncs.
    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        let mut file = self.new_file(name)?;
        file.is_direct = fcntl_setfl(&file.file, OFlags::DIRECT).is_ok();
        Ok(Box::new(file))
    }

    fn sync(&self, name: &str) -> io::Result<()> {
        File::open(self.path.join(name))?.sync_data()
    }

    fn remove(&self, name: &str) {
        let path = self.path.join(name);
        match fs::remove_file(&path) {
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => {
                tracing::warn!("cannot remove {}: {cause}", path.display())
            }
            _ => {}
        }
    }

    /// A file system that does not say has no limit.
    fn free_bytes(&self) -> u64 {
        let known = rustix::fs::fstatvfs(&self.handle).ok().filter(|sizes| sizes.f_blocks > 0);
        known.map_or(u64::MAX / 2, |sizes| sizes.f_bavail.saturating_mul(sizes.f_frsize))
    }
}

impl DiskFile for NewFile {
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        match self.file.write_all_at(bytes, offset) {
            // The file system wants a coarser alignment.
            Err(cause) if self.is_direct && cause.kind() == io::ErrorKind::InvalidInput => {
                fcntl_setfl(&self.file, OFlags::empty())?;
                self.is_direct = false;
                self.write_at(offset, bytes)
            }
            outcome => outcome,
        }
    }

    fn truncate(&mut self, len: u64) -> io::Result<()> {
        self.file.set_len(len)
    }

    fn sync(&mut self) -> io::Result<()> {
        std::thread::sleep(self.sync_delay);
        self.file.sync_data()
    }

    fn persist(&mut self) -> io::Result<()> {
        self.sync()?;
        fs::rename(self.temporary.as_ref().expect("it is persisted once"), &self.path)?;
        self.temporary = None;
        self.directory.sync_all()
    }
}

impl Drop for NewFile {
    fn drop(&mut self) {
        self.temporary.iter().for_each(|temporary| drop(fs::remove_file(temporary)));
    }
}

/// The error for a file or directory that this node must not start from.
pub(crate) fn refusal(path: &Path, problem: impl Display) -> Fatal {
    format!(
        "cannot use {}: {problem}. Nothing was changed. Check the configuration, put the right file \
         back, or move the whole `data_dir` aside and start this node with an empty one",
        path.display()
    )
    .into()
}

/// Makes a directory and its parents, so that they outlast a power cut.
fn create_durably(path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let missing = path.ancestors().take_while(|directory| !directory.exists()).count();
    fs::create_dir_all(&path)?;
    path.ancestors().skip(1).take(missing).try_for_each(|parent| File::open(parent)?.sync_all())
}
