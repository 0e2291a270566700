// Uses the server that the PG* variables name, and prints what it saw as one JSON object.
"use strict";

const { Client, Pool } = require("pg");

async function types(client) {
  await client.query(`CREATE TABLE t (
    id serial PRIMARY KEY, name text UNIQUE, big bigint, price numeric(8,2), ratio float8,
    ok boolean, at timestamptz, bytes bytea, tags text[])`);
  const { rows } = await client.query(
    `INSERT INTO t (name, big, price, ratio, ok, at, bytes, tags)
     VALUES ($1, $2, $3, $4, $5, $6, $7, $8) RETURNING *`,
    [
      "żółw",
      "9007199254740993",
      1.5,
      0.1,
      true,
      new Date("2024-01-02T03:04:05.678Z"),
      Buffer.from([0, 255]),
      ['a "b"', null],
    ],
  );
  return rows.map((row) => ({ ...row, bytes: row.bytes.toString("hex") }));
}

async function prepared(client) {
  const found = [];
  for (const id of [1, 2, 1]) {
    const text = "SELECT name FROM t WHERE id = $1";
    found.push((await client.query({ name: "by-id", text, values: [id] })).rows);
  }
  return found;
}

async function rollback(client) {
  await client.query("BEGIN");
  const { command, rowCount } = await client.query("INSERT INTO t (name) VALUES ($1)", ["new"]);
  const code = await client
    .query("INSERT INTO t (name) VALUES ($1)", ["żółw"])
    .catch((error) => error.code);
  await client.query("ROLLBACK");
  const { rows } = await client.query("SELECT count(*) AS n FROM t");
  return { command, rowCount, code, rows };
}

async function pooled() {
  const pool = new Pool({ max: 4 });
  const add = () => pool.query("UPDATE t SET price = price + $1 WHERE id = $2", [1, 1]);
  await Promise.all(Array.from({ length: 20 }, add));
  const { rows } = await pool.query("SELECT price FROM t WHERE id = ANY($1)", [[1, 2]]);
  await pool.end();
  return rows;
}

async function main() {
  const client = new Client();
  await client.connect();
  const seen = {
    types: await types(client),
    prepared: await prepared(client),
    rollback: await rollback(client),
    pooled: await pooled(),
  };
  await client.end();
  console.log(JSON.stringify(seen));
}

main();
