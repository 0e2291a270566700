mod histories;
mod model;
mod statements;
