//! The folder of a server's private files, which one server holds at a time.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use mcptt_net::config::Secret;

use super::StoreError;
use crate::services::random_secret;

#[derive(Debug)]
pub(crate) struct DataDir {
    path: PathBuf,
    /// Locked until it is closed, which the kernel does however the process ends.
    folder: File,
}

impl DataDir {
    /// Makes the folder if need be, for its owner alone.
    pub(crate) fn claim(path: &Path) -> Result<Self, StoreError> {
        let failed = |cause| StoreError::io(path, cause);
        DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(failed)?;
        let folder = File::open(path).map_err(failed)?;
        match folder.try_lock() {
            Ok(()) => Ok(Self { path: path.to_owned(), folder }),
            Err(TryLockError::WouldBlock) => Err(StoreError::InUse(path.to_owned())),
            Err(TryLockError::Error(cause)) => Err(failed(cause)),
        }
    }

    pub(crate) fn join(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    /// Makes a renaming in the folder durable.
    pub(super) fn sync(&self) -> io::Result<()> {
        self.folder.sync_all()
    }

    /// The token in this file, which is generated if it is missing or empty.
    pub(crate) fn token(&self, name: &str) -> Result<Secret, StoreError> {
        let path = self.join(name);
        match fs::read_to_string(&path) {
            Ok(text) if !text.trim().is_empty() => return Ok(Secret::new(text.trim())),
            Err(cause) if cause.kind() != ErrorKind::NotFound => {
                return Err(StoreError::io(path, cause));
            }
            _ => {}
        }
        let token = random_secret();
        self.write(name, &format!("{}\n", token.expose())).map(|()| token)
    }

    pub(crate) fn write(&self, name: &str, text: &str) -> Result<(), StoreError> {
        let path = self.join(name);
        let written = write_private(&path, text.as_bytes());
        written.and_then(|()| self.sync()).map_err(|cause| StoreError::io(path, cause))
    }
}

/// Opens an empty file beside `path` that only its owner can read, to be renamed when it is whole.
pub(super) fn draft(path: &Path) -> io::Result<(File, PathBuf)> {
    let draft = path.with_added_extension("new");
    _ = fs::remove_file(&draft);
    let file = OpenOptions::new().read(true).write(true).create_new(true).mode(0o600).open(&draft);
    Ok((file?, draft))
}

/// Replaces a file in one step by one that only its owner can read.
pub(crate) fn write_private(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let (mut file, draft) = draft(path)?;
    let written = file.write_all(bytes).and_then(|()| file.sync_all());
    written.and_then(|()| fs::rename(&draft, path)).inspect_err(|_| _ = fs::remove_file(&draft))
}
