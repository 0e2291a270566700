//! Files that come and go: trees, segments and temporary files.
//!
//! A file is *owned* while the system tree lists it, so ownership commits and rolls back like any
//! other key. A file that is not owned is deleted when its last handle goes, or at the next opening.

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::Core;
use crate::disk::DiskFile;
use crate::page::PageId;
use crate::tree::Tree;
use crate::{Counters, FileId, FileKind, Result};

/// The system tree's keys that list owned files start with these bytes.
const OWNED_PREFIX: [u8; 2] = [0, b'f'];
const KINDS: [FileKind; 3] = [FileKind::Pages, FileKind::Segment, FileKind::Temporary];

pub(super) fn file_name(kind: FileKind, id: FileId) -> String {
    let prefix = match kind {
        FileKind::Pages => "pages",
        FileKind::Segment => "segment",
        _ => "temporary",
    };
    format!("{prefix}-{:08}", id.0)
}

/// The file that `name` stands for, if [`file_name`] could have made it.
pub(super) fn parse_file_name(name: &str) -> Option<(FileKind, FileId)> {
    let id = FileId(name.split_once('-')?.1.parse().ok()?);
    let mut kinds = KINDS.into_iter();
    kinds.find_map(|kind| (file_name(kind, id) == name).then_some((kind, id)))
}

pub(super) fn ownership_key(id: FileId) -> Vec<u8> {
    [&OWNED_PREFIX[..], &id.0.to_be_bytes()].concat()
}

/// The files that the system tree lists.
pub(super) fn read_owned(system: &Tree) -> Result<Vec<(FileKind, FileId)>> {
    let mut owned = Vec::new();
    system.scan_prefix(&OWNED_PREFIX, &mut |key, value| {
        let Some(id) = key.strip_prefix(&OWNED_PREFIX) else {
            return ControlFlow::Break(());
        };
        let id = id.try_into().ok().map(u64::from_be_bytes).map(FileId);
        let kind = KINDS.into_iter().find(|kind| value == [*kind as u8]);
        owned.push(kind.zip(id));
        ControlFlow::Continue(())
    })?;
    let detail = "the list of owned files is malformed";
    let malformed = || system.page_file().damage(PageId::ROOT, detail);
    let owned: Option<_> = owned.into_iter().collect();
    owned.ok_or_else(malformed)
}

/// A handle on a file, which keeps it from being deleted.
#[derive(Clone)]
pub(crate) struct OwnedFile(Arc<Pin>);

struct Pin {
    core: Arc<Core>,
    kind: FileKind,
    id: FileId,
    doomed: AtomicBool,
}

impl OwnedFile {
    pub(super) fn new(core: Arc<Core>, kind: FileKind, id: FileId) -> Self {
        Self(Arc::new(Pin {
            core,
            kind,
            id,
            doomed: AtomicBool::new(false),
        }))
    }

    pub(crate) fn id(&self) -> FileId {
        self.0.id
    }

    pub(crate) fn name(&self) -> String {
        file_name(self.0.kind, self.0.id)
    }

    pub(crate) fn path(&self) -> PathBuf {
        self.0.core.disk.path().join(self.name())
    }

    pub(crate) fn open(&self) -> Result<Arc<dyn DiskFile>> {
        self.0.core.health.check_open()?;
        self.0.core.disk.open(&self.name())
    }

    pub(crate) fn core(&self) -> &Core {
        &self.0.core
    }

    pub(super) fn kind(&self) -> FileKind {
        self.0.kind
    }

    /// Says whether the file goes with its last handle.
    pub(super) fn set_doomed(&self, doomed: bool) {
        self.0.doomed.store(doomed, SeqCst);
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        if *self.doomed.get_mut() {
            let name = file_name(self.kind, self.id);
            // Recovery must not find that a transaction on a deleted tree is unfinished.
            let settled = match self.kind {
                FileKind::Pages => self.core.log.sync(),
                _ => Ok(()),
            };
            if let Err(error) = settled.and_then(|()| self.core.pool.remove_file(self.id, &name)) {
                tracing::debug!(%error, name, "left an unowned file for the next opening");
            }
        }
    }
}

/// A file being written. It is removed on drop, unless a transaction adopts it.
pub(crate) struct NewFile {
    handle: Arc<dyn DiskFile>,
    pub(super) pin: OwnedFile,
}

impl NewFile {
    pub(super) fn create(core: &Arc<Core>, kind: FileKind) -> Result<Self> {
        let pin = OwnedFile::new(core.clone(), kind, core.new_file_id()?);
        let handle = core.disk.create(&pin.name())?;
        pin.set_doomed(true);
        Ok(Self { handle, pin })
    }

    pub(crate) fn id(&self) -> FileId {
        self.pin.id()
    }

    pub(crate) fn file(&self) -> Arc<dyn DiskFile> {
        self.handle.clone()
    }

    pub(crate) fn counters(&self) -> &Counters {
        &self.pin.core().counters
    }
}

/// The engine's own handle on an owned file.
#[derive(Clone)]
pub(super) enum Owned {
    Tree(Tree),
    Other(OwnedFile),
}

impl Owned {
    pub(super) fn new(file: OwnedFile) -> Self {
        match file.kind() {
            FileKind::Pages => Self::Tree(Tree::new(file)),
            _ => Self::Other(file),
        }
    }

    pub(super) fn file(&self) -> &OwnedFile {
        match self {
            Self::Tree(tree) => tree.owned_file(),
            Self::Other(file) => file,
        }
    }
}
