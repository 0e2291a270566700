//! The Unix socket in a database's directory.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt, lchown};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use tokio::net::UnixListener;

const NAME: &str = "socket";
const NURSERY: &str = "socket.new";
/// What every system's socket addresses can hold.
const MOST_PATH_BYTES: usize = 100;

/// Removes the socket when it is dropped, which must be while the database is still locked.
pub(crate) struct SocketFile {
    path: PathBuf,
    identity: Option<Identity>,
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if self.is_in_place() {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// The numbers of a file's device and inode, and when it was made: the numbers may be used again.
type Identity = (u64, u64, i64, i64);

fn identity_of(path: &Path) -> Option<Identity> {
    let file = path.metadata().ok()?;
    Some((file.dev(), file.ino(), file.mtime(), file.mtime_nsec()))
}

/// Linux can name a directory briefly through a descriptor.
fn at_socket_in<T>(directory: &Path, work: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    let path = directory.join(NAME);
    if path.as_os_str().len() <= MOST_PATH_BYTES || !cfg!(target_os = "linux") {
        return work(&path);
    }
    let opened = File::open(directory)?;
    work(Path::new(&format!(
        "/proc/self/fd/{}/{NAME}",
        opened.as_raw_fd()
    )))
}

pub(crate) fn connect(directory: &Path) -> io::Result<UnixStream> {
    at_socket_in(directory, |path| UnixStream::connect(path))
}

impl SocketFile {
    pub(crate) fn bind(directory: &Path) -> io::Result<(Self, UnixListener)> {
        let directory = std::path::absolute(directory)?;
        // Nobody else can reach it there before it has its permissions.
        let nursery = directory.join(NURSERY);
        let _ = fs::remove_dir_all(&nursery);
        DirBuilder::new().mode(0o700).create(&nursery)?;
        let listener =
            at_socket_in(&nursery, |path| UnixListener::bind(path)).and_then(|listener| {
                open_to_writers(&nursery.join(NAME), &directory)?;
                fs::rename(nursery.join(NAME), directory.join(NAME)).map(|()| listener)
            });
        let _ = fs::remove_dir_all(&nursery);
        let path = directory.join(NAME);
        listener.map(|listener| {
            (
                Self {
                    identity: identity_of(&path),
                    path,
                },
                listener,
            )
        })
    }

    /// Not if the directory has been removed, and perhaps made again for another database.
    pub(crate) fn is_in_place(&self) -> bool {
        identity_of(&self.path) == self.identity
    }
}

fn open_to_writers(socket: &Path, directory: &Path) -> io::Result<()> {
    let wanted = fs::metadata(directory)?;
    let has_its_group = lchown(socket, None, Some(wanted.gid())).is_ok();
    let writers = wanted.mode() & if has_its_group { 0o022 } else { 0o002 };
    fs::set_permissions(
        socket,
        Permissions::from_mode(0o600 | writers | writers << 1),
    )?;
    // Only root can, and needs to.
    let _ = lchown(socket, Some(wanted.uid()), None);
    Ok(())
}
