//! The node's directory: its membership state and its snapshots.
//!
//! A file is written under a temporary name, synced, and only then given its real one. So a file
//! that has its real name and is not whole has been damaged since.

use std::fmt::Display;
use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use crate::fatal::Fatal;

/// An operator creates this file to let the cluster go on from a state that may be out of date.
pub(crate) const START_OVER_FILE: &str = "start-over";
const TEMPORARY: &str = ".partial";

/// Keeps other processes out of the directory while it lives.
pub(crate) struct DataDir {
    path: PathBuf,
    handle: File,
}

/// A file that vanishes unless it is [persisted](TempFile::persist).
pub(crate) struct TempFile {
    pub file: File,
    temporary: PathBuf,
    path: PathBuf,
    directory: File,
}

impl DataDir {
    pub fn claim(path: &Path) -> Result<Self, Fatal> {
        let shown = path.display();
        let unusable = |cause| format!("cannot use {shown} as `data_dir`: {cause}");
        let handle = fs::create_dir_all(path).and_then(|()| File::open(path)).map_err(unusable)?;
        handle.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => {
                format!("another process is using {shown}. Give each node a `data_dir` of its own")
            }
            TryLockError::Error(cause) => unusable(cause),
        })?;
        Ok(Self { path: path.into(), handle })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The names of the files that start with `prefix`, without the unfinished ones.
    pub fn list(&self, prefix: &str) -> io::Result<Vec<String>> {
        let mut names = self.names()?;
        names.retain(|name| name.starts_with(prefix) && !name.ends_with(TEMPORARY));
        Ok(names)
    }

    /// Removes what a process that died was writing.
    pub fn remove_temp_files(&self, is_ours: impl Fn(&str) -> bool) -> io::Result<()> {
        let temp_files = self
            .names()?
            .into_iter()
            .filter(|name| name.strip_suffix(TEMPORARY).is_some_and(&is_ours));
        temp_files.into_iter().try_for_each(|name| fs::remove_file(self.path.join(name)))
    }

    pub fn temp_file(&self, name: &str) -> io::Result<TempFile> {
        let temporary = self.path.join(format!("{name}{TEMPORARY}"));
        let mut options = File::options();
        // Snapshots hold users' values.
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        let directory = self.handle.try_clone()?;
        let file = options.write(true).create(true).truncate(true).open(&temporary)?;
        Ok(TempFile { file, temporary, path: self.path.join(name), directory })
    }

    /// Removes a file if it exists. A failure is only logged.
    pub fn remove(&self, name: &str) {
        let path = self.path.join(name);
        match fs::remove_file(&path) {
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => {
                tracing::warn!("cannot remove {}: {cause}", path.display())
            }
            _ => {}
        }
    }

    fn names(&self) -> io::Result<Vec<String>> {
        let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
        fs::read_dir(&self.path)?.map(|entry| entry.map(name)).collect()
    }
}

impl TempFile {
    pub fn persist(self) -> io::Result<()> {
        self.file.sync_all()?;
        fs::rename(&self.temporary, &self.path)?;
        self.directory.sync_all()
    }
}

impl Drop for TempFile {
    fn drop(&mut self) {
        // It is gone already if it was persisted.
        let _ = fs::remove_file(&self.temporary);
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
