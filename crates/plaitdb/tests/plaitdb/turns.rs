//! Interleaves the statements of several connections exactly, by asking the database who waits.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::TryStreamExt;
use plaitdb::{Connection, Database, Outcome};
use tokio::task::JoinHandle;

use crate::support::{lines, number};

/// Sorted rows in brackets, a command tag, or a SQLSTATE.
pub async fn answer(connection: &Connection, sql: &str) -> String {
    let answer = async {
        Ok::<_, plaitdb::Error>(match connection.run(sql).await? {
            Outcome::Done(completion) => completion.to_string(),
            Outcome::Rows(rows) => {
                let mut rows = lines(&rows.try_collect::<Vec<_>>().await?);
                rows.sort();
                format!("[{}]", rows.join(" "))
            }
        })
    };
    answer
        .await
        .unwrap_or_else(|error| error.sqlstate().code().to_owned())
}

#[derive(Clone, Debug)]
pub struct Turn {
    pub who: usize,
    pub sql: String,
    pub answer: Option<String>,
    pub waited: bool,
}

struct Party {
    connection: Arc<Connection>,
    running: Option<(usize, JoinHandle<String>)>,
    /// Turns that came while it was waiting.
    queued: VecDeque<usize>,
}

pub struct Turns {
    observer: Connection,
    parties: Vec<Party>,
    pub turns: Vec<Turn>,
    /// The turns in the order in which they were answered.
    pub finished: Vec<usize>,
}

impl Turns {
    pub fn new(database: &Database) -> Self {
        let party = |_| Party {
            connection: Arc::new(database.connect()),
            running: None,
            queued: VecDeque::new(),
        };
        Self {
            observer: database.connect(),
            parties: (0..4).map(party).collect(),
            turns: Vec::new(),
            finished: Vec::new(),
        }
    }

    /// Returns once every connection is idle or waits for a lock.
    pub async fn take(&mut self, who: usize, sql: &str) {
        self.parties[who].queued.push_back(self.turns.len());
        self.turns.push(Turn {
            who,
            sql: sql.to_owned(),
            answer: None,
            waited: false,
        });
        let started = Instant::now();
        while !self.advance().await {
            assert!(
                started.elapsed() < Duration::from_secs(60),
                "stuck: {:#?}",
                self.turns
            );
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }

    /// A deadlock between workers is found a moment after it arises.
    pub async fn finish(&mut self) {
        let started = Instant::now();
        while self.finished.len() < self.turns.len() && started.elapsed() < Duration::from_secs(10)
        {
            self.advance().await;
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }

    async fn advance(&mut self) -> bool {
        let mut order: Vec<usize> = (0..self.parties.len()).collect();
        // What ends a wait is a later turn than the one that waited.
        order.sort_by_key(|who| {
            std::cmp::Reverse(self.parties[*who].running.as_ref().map(|(turn, _)| *turn))
        });
        let running = self
            .parties
            .iter()
            .filter_map(|party| party.running.as_ref());
        let busy = running.filter(|(_, task)| !task.is_finished()).count() as i64;
        if busy > 0
            && number(
                &self.observer,
                "SELECT count(*) FROM plait.transactions WHERE state = 'waiting'",
            )
            .await
                != busy
        {
            return false;
        }
        if self
            .parties
            .iter()
            .filter_map(|party| party.running.as_ref())
            .filter(|(_, task)| !task.is_finished())
            .count() as i64
            != busy
        {
            return false;
        }
        for who in order {
            match self.parties[who].running.take() {
                Some((turn, task)) if task.is_finished() => {
                    self.turns[turn].answer = Some(task.await.unwrap());
                    self.finished.push(turn);
                }
                Some((turn, task)) => {
                    self.turns[turn].waited = true;
                    self.parties[who].running = Some((turn, task));
                }
                None => {}
            }
        }
        let ready = self
            .parties
            .iter_mut()
            .filter(|party| party.running.is_none() && !party.queued.is_empty());
        let Some(party) = ready.min_by_key(|party| party.queued[0]) else {
            return true;
        };
        let turn = party.queued.pop_front().unwrap();
        let (connection, sql) = (party.connection.clone(), self.turns[turn].sql.clone());
        party.running = Some((
            turn,
            tokio::spawn(async move { answer(&connection, &sql).await }),
        ));
        false
    }

    /// Plays lines such as `1: COMMIT => COMMIT`. A `~` before the answer says that it must wait.
    pub async fn play(database: &Database, script: &str) {
        let (mut turns, mut expected) = (Self::new(database), Vec::new());
        for line in script
            .lines()
            .map(str::trim)
            .filter(|line| !line.is_empty())
        {
            let (who, rest) = line.split_once(": ").unwrap();
            let (sql, answer) = rest
                .split_once(" => ")
                .map_or((rest, None), |(sql, answer)| (sql, Some(answer)));
            turns.take(who.parse().unwrap(), sql).await;
            expected.push(answer);
        }
        for (turn, expected) in turns.turns.iter().zip(expected) {
            let is_fine = !turn.waited
                && turn
                    .answer
                    .as_ref()
                    .is_some_and(|answer| !answer.starts_with(char::is_numeric));
            assert!(
                expected.map_or(is_fine, |expected| turn.shown() == expected),
                "{}: {} gave {}\n{script}",
                turn.who,
                turn.sql,
                turn.shown()
            );
        }
    }
}

impl Turn {
    pub fn shown(&self) -> String {
        format!(
            "{}{}",
            if self.waited { "~" } else { "" },
            self.answer.as_deref().unwrap_or("no answer")
        )
    }
}
