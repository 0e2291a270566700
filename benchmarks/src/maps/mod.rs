//! Map tables.

mod speed;
mod traffic;

pub use speed::speed;
pub use traffic::traffic;
