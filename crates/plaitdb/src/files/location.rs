//! A path, or the URL of an object. Stores take their settings from the usual environment variables.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use datafusion::execution::object_store::{DefaultObjectStoreRegistry, ObjectStoreRegistry};
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::azure::{AzureConfigKey, MicrosoftAzureBuilder};
use object_store::gcp::{GoogleCloudStorageBuilder, GoogleConfigKey};
use object_store::http::HttpBuilder;
use object_store::path::Path as ObjectPath;
use object_store::{ClientConfigKey, ObjectStore, RetryConfig};
use url::Url;

use crate::{Error, Result, SqlState};

/// For one request, which may carry a whole file. The stores' own default is 30 seconds.
const TIMEOUT: &str = "30m";

#[derive(Clone, Debug)]
pub enum Location {
    Local(PathBuf),
    Remote {
        store: Arc<dyn ObjectStore>,
        /// The scheme and the bucket or host.
        root: String,
        path: ObjectPath,
    },
}

impl Location {
    pub fn parse(text: &str) -> Result<Self> {
        let Some((scheme, rest)) = text.split_once("://") else {
            return Ok(Self::Local(text.into()));
        };
        let (host, path) = rest.split_once('/').unwrap_or((rest, ""));
        if host
            .rsplit_once('@')
            .is_some_and(|(login, _)| login.contains(':'))
        {
            return Err(SqlState::INVALID_PARAMETER_VALUE.error("a URL cannot hold a password"));
        }
        let invalid = |cause: &dyn fmt::Display| {
            SqlState::INVALID_PARAMETER_VALUE.error(format!("the URL is invalid: {cause}"))
        };
        let mut url = Url::parse(text).map_err(|cause| invalid(&cause))?;
        // Only on the web is `?` the start of a query, and not a wildcard.
        let path = match url.scheme() {
            "file" => {
                return url
                    .to_file_path()
                    .map(Self::Local)
                    .map_err(|()| invalid(&"it names no local file"));
            }
            "http" | "https" => ObjectPath::from_url_path(url.path()),
            _ => {
                url.set_query(None);
                ObjectPath::parse(path)
            }
        };
        url.set_path("");
        url.set_fragment(None);
        Ok(Self::Remote {
            store: store_at(&url)?,
            root: format!("{scheme}://{host}"),
            path: path.map_err(|cause| invalid(&cause))?,
        })
    }

    /// `relative` has slashes between its parts.
    pub fn join(&self, relative: &str) -> Result<Self> {
        Ok(match self {
            Self::Local(path) => Self::Local(path.join(relative)),
            Self::Remote { path, .. } => {
                let joined = ObjectPath::parse(format!("{path}/{relative}"));
                self.with_path(
                    joined.map_err(|cause| {
                        SqlState::INVALID_PARAMETER_VALUE.error(cause.to_string())
                    })?,
                )
            }
        })
    }

    pub(super) fn with_path(&self, other: ObjectPath) -> Self {
        match self {
            Self::Local(_) => self.clone(),
            Self::Remote { store, root, .. } => Self::Remote {
                store: store.clone(),
                root: root.clone(),
                path: other,
            },
        }
    }

    pub(super) fn is_on_the_web(&self) -> bool {
        matches!(self, Self::Remote { root, .. } if root.starts_with("http"))
    }
}

impl fmt::Display for Location {
    /// Without a URL's query, which may hold a signature.
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Local(path) => path.display().fmt(out),
            Self::Remote { root, path, .. } => write!(out, "{root}/{path}"),
        }
    }
}

fn store_at(root: &Url) -> Result<Arc<dyn ObjectStore>> {
    let retry = RetryConfig {
        max_retries: 5,
        retry_timeout: Duration::from_secs(60),
        ..RetryConfig::default()
    };
    let timeout =
        |prefix: &str| std::env::var(format!("{prefix}_TIMEOUT")).unwrap_or(TIMEOUT.to_owned());
    let shared = |store: Box<dyn ObjectStore>| Arc::from(store);
    let store = match root.scheme() {
        "s3" | "s3a" => {
            let builder = AmazonS3Builder::from_env()
                .with_url(root.as_str())
                .with_retry(retry);
            let builder = builder.with_config(
                AmazonS3ConfigKey::Client(ClientConfigKey::Timeout),
                timeout("AWS"),
            );
            // Whoever names such an endpoint means it.
            let is_plain = std::env::vars_os().any(|(name, value)| {
                name.to_string_lossy().starts_with("AWS_ENDPOINT")
                    && value.to_string_lossy().starts_with("http://")
            });
            let builder = if is_plain && std::env::var_os("AWS_ALLOW_HTTP").is_none() {
                builder.with_allow_http(true)
            } else {
                builder
            };
            builder.build().map(|store| shared(Box::new(store)))
        }
        "gs" => {
            let builder = GoogleCloudStorageBuilder::from_env()
                .with_url(root.as_str())
                .with_retry(retry);
            builder
                .with_config(
                    GoogleConfigKey::Client(ClientConfigKey::Timeout),
                    timeout("GOOGLE"),
                )
                .build()
                .map(|store| shared(Box::new(store)))
        }
        "az" | "azure" | "abfs" | "abfss" | "adl" => {
            let builder = MicrosoftAzureBuilder::from_env()
                .with_url(root.as_str())
                .with_retry(retry);
            builder
                .with_config(
                    AzureConfigKey::Client(ClientConfigKey::Timeout),
                    timeout("AZURE"),
                )
                .build()
                .map(|store| shared(Box::new(store)))
        }
        scheme @ ("http" | "https") => {
            let builder = HttpBuilder::new()
                .with_url(root.as_str())
                .with_retry(retry)
                .with_config(ClientConfigKey::Timeout, TIMEOUT);
            builder
                .with_config(ClientConfigKey::AllowHttp, (scheme == "http").to_string())
                .build()
                .map(|store| shared(Box::new(store)))
        }
        other => {
            let error = SqlState::FEATURE_NOT_SUPPORTED
                .error(format!("URLs that start with {other}:// are not supported"));
            return Err(error.with_detail("the schemes are s3, gs, az, abfs, http, https and file"));
        }
    };
    store.map_err(|cause| {
        SqlState::INVALID_PARAMETER_VALUE
            .error(format!("the object store cannot be set up: {cause}"))
    })
}

pub fn store_error(action: &str, location: &Location, error: object_store::Error) -> Error {
    use object_store::Error::{NotFound, PermissionDenied, Unauthenticated};
    let (sqlstate, cause) = match error {
        NotFound { .. } => (
            SqlState::UNDEFINED_FILE,
            "it, or its bucket, does not exist",
        ),
        PermissionDenied { .. } | Unauthenticated { .. } => (
            SqlState::INSUFFICIENT_PRIVILEGE,
            "the store refuses the credentials",
        ),
        _ => (SqlState::IO_ERROR, "the store has failed"),
    };
    let words: Vec<_> = error
        .to_string()
        .split(' ')
        .map(|word| word.split_once('?').map_or(word, |(url, _)| url).to_owned())
        .collect();
    sqlstate
        .error(format!("could not {action} \"{location}\": {cause}"))
        .with_detail(words.join(" "))
}

/// Lets DataFusion's own readers reach any store.
#[derive(Debug, Default)]
pub(crate) struct StoresFromEnvironment(DefaultObjectStoreRegistry);

impl ObjectStoreRegistry for StoresFromEnvironment {
    fn register_store(
        &self,
        url: &Url,
        store: Arc<dyn ObjectStore>,
    ) -> Option<Arc<dyn ObjectStore>> {
        self.0.register_store(url, store)
    }

    fn deregister_store(&self, url: &Url) -> datafusion::common::Result<Arc<dyn ObjectStore>> {
        self.0.deregister_store(url)
    }

    fn get_store(&self, url: &Url) -> datafusion::common::Result<Arc<dyn ObjectStore>> {
        self.0.get_store(url).or_else(|_| {
            let mut root = url.clone();
            root.set_path("");
            let store = store_at(&root)?;
            self.0.register_store(url, store.clone());
            Ok(store)
        })
    }
}
