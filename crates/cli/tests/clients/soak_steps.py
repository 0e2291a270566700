"""The soak test's work. A step changes a copy of the model, and gives SQL that does the same."""

import hashlib
from dataclasses import dataclass, field

OWNERS, PETS, EVENTS, VERSIONS = 200, 1500, 40_000, 3
SCHEMA = f"""
    CREATE TABLE progress (step integer); INSERT INTO progress VALUES (0);
    CREATE TABLE owners (id integer PRIMARY KEY, name text);
    CREATE TABLE pets (id integer PRIMARY KEY, owner integer REFERENCES owners ON DELETE CASCADE,
        weight integer, note text);
    CREATE BLEND homes ON owners;
    CREATE TABLE events (id bigint PRIMARY KEY, body text);
    CREATE MAP TABLE cells WITH (versions = {VERSIONS})"""


@dataclass
class Model:
    """Each table maps a key to the rest of its row."""

    step: int = 0
    tables: dict = field(
        default_factory=lambda: {name: {} for name in ("owners", "pets", "events", "cells")}
    )
    structures: frozenset = frozenset({"homes"})

    def next(self):
        tables = {name: dict(rows) for name, rows in self.tables.items()}
        return Model(self.step + 1, tables, self.structures)

    def rows(self, table):
        return sorted(key + rest for key, rest in self.tables[table].items())

    def remove(self, table, is_gone):
        rows = self.tables[table]
        self.tables[table] = {key: rest for key, rest in rows.items() if not is_gone(key + rest)}


def md5(number):
    return hashlib.md5(str(number).encode()).hexdigest()


def adopt(model, rng):
    owner, name = rng.randrange(OWNERS), f"owner {model.step}"
    model.tables["owners"][owner,] = (name,)
    yield f"""INSERT INTO owners VALUES ({owner}, '{name}')
              ON CONFLICT (id) DO UPDATE SET name = excluded.name"""
    for pet in rng.sample(range(PETS), 8):
        # The longest notes take overflow pages.
        weight, note = rng.randrange(50), md5(pet) * rng.choice([0, 1, 1, 1, 400])
        model.tables["pets"][pet,] = (owner, weight, note)
        yield f"DELETE FROM pets WHERE id = {pet}"
        yield f"INSERT INTO pets VALUES ({pet}, {owner}, {weight}, '{note}')"


def feed(model, rng):
    weight = rng.randrange(50)
    for key, (owner, old, note) in model.tables["pets"].items():
        model.tables["pets"][key] = (owner, old + (old == weight), note)
    yield f"UPDATE pets SET weight = weight + 1 WHERE weight = {weight}"


def move_away(model, rng):
    owner = rng.randrange(OWNERS)
    model.remove("owners", lambda row: row[0] == owner)
    model.remove("pets", lambda row: row[1] == owner)
    yield f"DELETE FROM owners WHERE id = {owner}"


def think_again(model, rng):
    yield "SAVEPOINT before"
    yield from rng.choice([move_away, load, reshape, write_cells])(model.next(), rng)
    yield "ROLLBACK TO before"


def load(model, rng):
    first = max(model.tables["events"], default=(0,))[0] + 1
    last = first + rng.choice([100, 9000, 15_000])
    model.tables["events"] |= {(id,): (md5(id),) for id in range(first, last + 1)}
    model.remove("events", lambda row: row[0] <= last - EVENTS)
    yield f"INSERT INTO events SELECT n, md5(n::text) FROM generate_series({first}, {last}) s (n)"
    yield f"DELETE FROM events WHERE id <= {last - EVENTS}"


def amend(model, rng):
    chosen, body = rng.randrange(97), f"amended in {model.step}"
    events = model.tables["events"]
    events |= {key: (body,) for key in events if key[0] % 97 == chosen}
    yield f"UPDATE events SET body = '{body}' WHERE id % 97 = {chosen}"


def write_cells(model, rng):
    yield f"SET LOCAL plait.map_layout = {rng.randint(1, 5)}"
    cells = model.tables["cells"]
    for _ in range(10):
        cell, time = (f"r{rng.randrange(30)}", f"c{rng.randrange(4)}"), rng.randrange(9)
        cells[(*cell, time)] = (f"v{model.step}",)
        for old in sorted(key for key in cells if key[:2] == cell)[:-VERSIONS]:
            del cells[old]
        yield f"INSERT INTO cells VALUES ('{cell[0]}', '{cell[1]}', {time}, 'v{model.step}')"
    row = f"r{rng.randrange(60)}"
    model.remove("cells", lambda map: map[0] == row)
    yield f"DELETE FROM cells WHERE row_label = '{row}'"


def reshape(model, rng):
    name = f"spare_{rng.randrange(3)}"
    rows = model.tables.pop(name, None)
    if rows is None:
        model.tables[name] = {key: (rest[1],) for key, rest in model.tables["pets"].items()}
        yield f"CREATE TABLE {name} AS SELECT id, weight FROM pets"
        yield f"ALTER TABLE {name} ADD PRIMARY KEY (id)"
    elif rng.random() < 0.3:
        yield f"DROP TABLE {name}"
    elif rng.random() < 0.2:
        model.tables[name] = {}
        yield f"TRUNCATE {name}"
    else:
        model.tables[name] = {key: (*rest, model.step) for key, rest in rows.items()}
        yield f"ALTER TABLE {name} ADD COLUMN c{model.step} integer DEFAULT {model.step}"
        yield f"ALTER TABLE {name} ALTER COLUMN weight TYPE bigint"


STRUCTURES = {
    "homes": ("BLEND", "ON owners"),
    "by_weight": ("INDEX", "ON pets (weight)"),
    "by_body": ("INDEX", "ON events (upper(body)) WHERE id % 10 = 0"),
}


def restructure(model, rng):
    name = rng.choice(list(STRUCTURES))
    kind, definition = STRUCTURES[name]
    model.structures ^= {name}
    yield (
        f"CREATE {kind} {name} {definition}" if name in model.structures else f"DROP {kind} {name}"
    )


STEPS = [adopt] * 4 + [feed, move_away, think_again, load, amend, write_cells, reshape, restructure]


def assert_holds(connection, model, rng):
    def rows(sql):
        return sorted(connection.execute(sql).fetchall())

    assert rows("SELECT step FROM progress") == [(model.step,)]
    spares = rows("SELECT tablename FROM pg_tables WHERE tablename LIKE 'spare%'")
    assert spares == sorted((name,) for name in model.tables if name.startswith("spare"))
    for table in model.tables:
        assert rows(f"SELECT * FROM {table}") == model.rows(table), table
    for owner in rng.sample(range(OWNERS), 10):
        home = f"SELECT p.*, name FROM owners o JOIN pets p ON owner = o.id WHERE o.id = {owner}"
        pets = [pet for pet in model.rows("pets") if pet[1] == owner]
        assert rows(home) == [pet + model.tables["owners"][owner,] for pet in pets]
