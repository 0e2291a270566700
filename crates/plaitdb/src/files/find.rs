//! Finds the files that paths, patterns and URLs name, and brings them where they can be read twice.

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use futures::TryStreamExt;
use glob::{MatchOptions, Pattern};
use object_store::ObjectStoreExt;
use object_store::path::Path as ObjectPath;
use percent_encoding::percent_decode_str;
use plaitdb_formats::{Compression, Format, Input, ReadOptions};
use plaitdb_tables::run_blocking;
use tempfile::{NamedTempFile, TempPath};

use super::{Location, file_error, store_error};
use crate::{Error, Result, SqlState};

const WILDCARDS: [char; 3] = ['*', '?', '['];
const MATCHING: MatchOptions = MatchOptions {
    case_sensitive: true,
    require_literal_separator: true,
    require_literal_leading_dot: true,
};
/// What the name of a partition's directory has for NULL.
pub(super) const NULL_PARTITION: &str = "__HIVE_DEFAULT_PARTITION__";

#[derive(Debug)]
pub(super) struct Found {
    pub location: Location,
    /// What the directories `name=value` that a search has passed through say of its rows.
    pub partition: Vec<(String, Option<String>)>,
}

/// Files of one format, on this machine. Those from elsewhere are temporary copies.
#[derive(Debug)]
pub struct Files {
    pub(super) found: Vec<Found>,
    pub(super) inputs: Vec<(Input, Format)>,
    pub(super) paths: Vec<PathBuf>,
    _copies: Vec<TempPath>,
}

fn read_failed(location: &Location, error: &io::Error) -> Error {
    Error::io(format_args!("open \"{location}\""), error)
}

fn is_hidden(name: &str) -> bool {
    name.starts_with(['.', '_']) && !name.contains('=')
}

fn walk(directory: &Path, files: &mut Vec<PathBuf>) -> io::Result<()> {
    for entry in directory.read_dir()? {
        let entry = entry?;
        match is_hidden(&entry.file_name().to_string_lossy()) {
            true => {}
            false if entry.file_type()?.is_dir() => walk(&entry.path(), files)?,
            false => files.push(entry.path()),
        }
    }
    Ok(())
}

fn bad_pattern(cause: glob::PatternError) -> Error {
    SqlState::INVALID_PARAMETER_VALUE.error(format!("the pattern is invalid: {}", cause.msg))
}

fn search_here(location: &Location, path: &Path) -> Result<Vec<PathBuf>> {
    let (text, mut files) = (path.to_string_lossy(), Vec::new());
    match path.metadata() {
        Ok(found) if found.is_dir() => {
            walk(path, &mut files).map_err(|error| read_failed(location, &error))?
        }
        Err(_) if text.contains(WILDCARDS) => {
            for found in glob::glob_with(&text, MATCHING).map_err(bad_pattern)? {
                files.extend(
                    Some(found.map_err(|error| read_failed(location, error.error()))?)
                        .filter(|found| !found.is_dir()),
                );
            }
        }
        Err(error) if text != "-" => return Err(read_failed(location, &error)),
        _ => files.push(path.to_owned()),
    }
    files.sort();
    Ok(files)
}

/// The part of a pattern before the first name that has a wildcard.
fn fixed_start(pattern: &str) -> &str {
    pattern.find(WILDCARDS).map_or(pattern, |at| {
        &pattern[..pattern[..at].rfind('/').unwrap_or(0)]
    })
}

async fn search(location: &Location) -> Result<Vec<Location>> {
    let (store, path) = match location.clone() {
        Location::Remote { .. } if location.is_on_the_web() => return Ok(vec![location.clone()]),
        Location::Remote { store, path, .. } => (store, path),
        Location::Local(path) => {
            let location = location.clone();
            return Ok(run_blocking(move || search_here(&location, &path))
                .await?
                .into_iter()
                .map(Location::Local)
                .collect());
        }
    };
    let failed = |error| store_error("read", location, error);
    let pattern = path
        .as_ref()
        .contains(WILDCARDS)
        .then(|| Pattern::new(path.as_ref()))
        .transpose()
        .map_err(bad_pattern)?;
    if pattern.is_none() && !path.as_ref().is_empty() {
        match store.head(&path).await {
            // Some stores show a directory as an empty object.
            Ok(found) if found.size > 0 => return Ok(vec![location.clone()]),
            Ok(_) | Err(object_store::Error::NotFound { .. }) => {}
            Err(error) => return Err(failed(error)),
        }
    }
    let start = ObjectPath::parse(fixed_start(path.as_ref())).unwrap_or_default();
    let mut paths: Vec<_> = store
        .list(Some(&start))
        .map_ok(|object| object.location)
        .try_collect()
        .await
        .map_err(failed)?;
    paths.retain(|found| match &pattern {
        Some(pattern) => pattern.matches_with(found.as_ref(), MATCHING),
        None => !found.as_ref()[start.as_ref().len()..]
            .split('/')
            .any(is_hidden),
    });
    paths.sort();
    Ok(paths
        .into_iter()
        .map(|path| location.with_path(path))
        .collect())
}

/// At least one.
pub(super) async fn find(pattern: &str) -> Result<Vec<Found>> {
    let location = Location::parse(pattern)?;
    let (whole, found) = (location.to_string(), search(&location).await?);
    if found.is_empty() {
        return Err(SqlState::UNDEFINED_FILE.error(format!("no file matches \"{location}\"")));
    }
    let with_partition = |location: Location| {
        let name = location.to_string();
        let below = name
            .strip_prefix(fixed_start(&whole))
            .filter(|_| name != whole)
            .unwrap_or_default();
        let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let parts = below
            .rsplit_once('/')
            .into_iter()
            .flat_map(|(directories, _)| directories.split('/'))
            .filter_map(|name| name.split_once('='));
        let partition = parts
            .map(|(name, value)| {
                (
                    decode(name),
                    (value != NULL_PARTITION).then(|| decode(value)),
                )
            })
            .collect();
        Found {
            location,
            partition,
        }
    };
    Ok(found.into_iter().map(with_partition).collect())
}

pub(super) fn format_by_name(name: &str) -> Option<Format> {
    match Compression::of_name(name).1.rsplit_once('.')?.1 {
        dat if dat.eq_ignore_ascii_case("dat") => Some(Format::HeapFile),
        extension => Format::named(extension),
    }
}

fn spool(mut bytes: impl Read) -> io::Result<TempPath> {
    let mut copy = NamedTempFile::with_prefix("plait-input-")?;
    io::copy(&mut bytes, &mut copy).map(|_| copy.into_temp_path())
}

/// `None` if it can be read where it is.
async fn copy_of(location: &Location) -> Result<Option<TempPath>> {
    let failed = |error| {
        Error::io(
            format_args!("copy \"{location}\" to a temporary file"),
            &error,
        )
    };
    let (store, path) = match location.clone() {
        Location::Remote { store, path, .. } => (store, path),
        Location::Local(path) => {
            let copy = run_blocking(move || {
                Ok(match path.metadata() {
                    _ if path.as_os_str() == "-" => spool(io::stdin().lock()).map(Some),
                    Ok(found) if found.is_file() => Ok(None),
                    _ => std::fs::File::open(path).and_then(spool).map(Some),
                })
            });
            return copy.await?.map_err(failed);
        }
    };
    let refused = |error| store_error("read", location, error);
    let (mut parts, mut copy) = (
        store.get(&path).await.map_err(refused)?.into_stream(),
        NamedTempFile::with_prefix("plait-input-").map_err(failed)?,
    );
    while let Some(part) = parts.try_next().await.map_err(refused)? {
        copy.write_all(&part).map_err(failed)?;
    }
    Ok(Some(copy.into_temp_path()))
}

fn format_of(input: &Input, options: &ReadOptions) -> Result<Format> {
    let head = input.head(4096).map_err(file_error)?;
    let start = head
        .strip_prefix("\u{feff}".as_bytes())
        .unwrap_or(&head)
        .iter()
        .filter(|byte| !byte.is_ascii_whitespace());
    let is_json = matches!(
        start.take(3).copied().collect::<Vec<_>>()[..],
        [b'{', b'"', ..] | [b'[', b'{', b'"']
    );
    let is_catalog = || {
        str::from_utf8(&head).is_ok_and(|text| {
            plaitdb_formats::heapfile::parse_catalog(text).is_ok_and(|tables| !tables.is_empty())
        })
    };
    Ok(
        match (
            options.format.or(Format::of_content(&head)),
            format_by_name(&input.name),
        ) {
            (Some(known), _) => known,
            _ if options.columns.is_some() => Format::HeapFile,
            // That extension is common for text too.
            (_, Some(Format::HeapFile)) if !head.contains(&0) => Format::Csv,
            (_, Some(named)) => named,
            _ if options.describes_csv() => Format::Csv,
            _ if is_json => Format::Json,
            _ if is_catalog() => Format::HeapCatalog,
            _ => Format::Csv,
        },
    )
}

impl Files {
    /// Each pattern is a file, a directory, a glob, a URL of one of these, or `-` for standard input.
    pub async fn open(patterns: &[String], options: &ReadOptions) -> Result<Self> {
        let mut found = Vec::new();
        for pattern in patterns {
            found.extend(find(pattern).await?);
        }
        Self::fetch(found, options).await
    }

    pub(super) async fn fetch(found: Vec<Found>, options: &ReadOptions) -> Result<Self> {
        let (mut inputs, mut paths, mut copies) = (Vec::new(), Vec::new(), Vec::new());
        for Found { location, .. } in &found {
            let (name, options, copy) = (
                location.to_string(),
                options.clone(),
                copy_of(location).await?,
            );
            let path = match (&copy, location) {
                (None, Location::Local(path)) => path.clone(),
                _ => copy.as_deref().map(Path::to_owned).unwrap_or_default(),
            };
            let examine = move || {
                let name = if name == "-" {
                    "standard input".to_owned()
                } else {
                    name
                };
                let input = Input::file(&name, &path);
                let format = format_of(&input, &options)?;
                let needs_seeking =
                    matches!(format, Format::Parquet | Format::Arrow | Format::Sqlite);
                if !needs_seeking || input.compression().map_err(file_error)?.is_none() {
                    return Ok((input, format, path, None));
                }
                let plain = spool(input.open().map_err(file_error)?)
                    .map_err(|error| Error::io(format_args!("unpack \"{name}\""), &error))?;
                Ok((
                    Input::file(name, &plain),
                    format,
                    plain.to_path_buf(),
                    Some(plain),
                ))
            };
            let (input, format, path, unpacked) = run_blocking(examine).await?;
            copies.extend(copy.into_iter().chain(unpacked));
            inputs.push((input, format));
            paths.push(path);
        }
        let is_text = |format| matches!(format, Format::Csv | Format::Tsv | Format::Json);
        if let Some(pair) = inputs
            .windows(2)
            .find(|pair| pair[0].1 != pair[1].1 && !(is_text(pair[0].1) && is_text(pair[1].1)))
        {
            let message = format!(
                "\"{}\" and \"{}\" have different formats",
                pair[0].0.name, pair[1].0.name
            );
            return Err(SqlState::INVALID_PARAMETER_VALUE.error(message));
        }
        Ok(Self {
            found,
            inputs,
            paths,
            _copies: copies,
        })
    }

    /// That of the first. Only CSV and JSON may be mixed.
    pub fn format(&self) -> Format {
        self.inputs
            .first()
            .map_or(Format::Csv, |(_, format)| *format)
    }

    /// Each with where it is on this machine.
    pub fn inputs(&self) -> impl Iterator<Item = (&Input, &Path)> {
        self.inputs
            .iter()
            .zip(&self.paths)
            .map(|((input, _), path)| (input, path.as_path()))
    }
}
