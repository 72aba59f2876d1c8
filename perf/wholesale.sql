-- The wholesale sample for PostgreSQL: the same data, widths, work and order of locks.
-- There are no foreign keys, and spare room in each page keeps updates out of the indexes.

-- Otherwise a statement on an array may be planned again for each call.
ALTER ROLE CURRENT_USER SET plan_cache_mode = force_generic_plan;

CREATE TABLE warehouse (id int, tax int, paid bigint, filler char(80)) WITH (fillfactor = 10);
CREATE TABLE district (
    warehouse int, id int, tax int, orders int, paid bigint, filler char(72)
) WITH (fillfactor = 10);
CREATE TABLE customer (
    warehouse int, district int, id int, discount int, paid bigint, payments int,
    has_bad_credit bool, notes char(500), filler char(127)
) WITH (fillfactor = 80);
CREATE TABLE item (id int, price int, filler char(74));
CREATE TABLE stock (
    warehouse int, item int, quantity int, lines int, sold bigint, shelf char(24), filler char(258)
) WITH (fillfactor = 80);
CREATE TABLE orders (
    warehouse int, district int, id int, customer int, entered timestamptz, lines smallint
);
CREATE TABLE order_line (
    warehouse int, district int, "order" int, number int, item int, quantity int, amount bigint,
    shelf char(24)
);
CREATE TABLE pending (warehouse int, district int, "order" int);
CREATE TABLE payment (
    arrived timestamptz, warehouse int, district int, customer int, amount int, filler char(22)
);
-- A sequence is not rolled back, so it can count rollbacks.
CREATE SEQUENCE rollbacks MINVALUE 0;

INSERT INTO item SELECT i, 100 + i * 37 % 9901, '' FROM generate_series(1, 10000) i;
INSERT INTO warehouse SELECT w, w * 137 % 2000, 0, '' FROM generate_series(1, :scale) w;
INSERT INTO district SELECT w, d, (w * 100 + d) * 137 % 2000, 0, 0, ''
    FROM generate_series(1, :scale) w, generate_series(1, 10) d ORDER BY w, d;
INSERT INTO customer SELECT warehouse, id, c, c * 137 % 5000, 0, 0, c % 10 = 0, '', ''
    FROM district, generate_series(1, 300) c ORDER BY warehouse, id, c;
INSERT INTO stock SELECT w, id, 10 + id % 91, 0, 0, repeat(chr(65 + id % 26), 24), ''
    FROM generate_series(1, :scale) w, item ORDER BY w, id;

ALTER TABLE warehouse ADD PRIMARY KEY (id);
ALTER TABLE district ADD PRIMARY KEY (warehouse, id);
ALTER TABLE customer ADD PRIMARY KEY (warehouse, district, id);
ALTER TABLE item ADD PRIMARY KEY (id);
ALTER TABLE stock ADD PRIMARY KEY (warehouse, item);
ALTER TABLE orders ADD PRIMARY KEY (warehouse, district, id);
ALTER TABLE order_line ADD PRIMARY KEY (warehouse, district, "order", number);
ALTER TABLE pending ADD PRIMARY KEY (warehouse, district, "order");

-- A procedure, because a function can roll back only through a subtransaction or an error.
CREATE PROCEDURE new_order(
    w int, d int, c int, items int[], quantities int[], INOUT reply text DEFAULT NULL
) LANGUAGE plpgsql AS $$
DECLARE
    wanted record;
    taken record;
    lines order_line[] := '{}';
    price bigint := 0;
    rebate int;
    taxes int;
    order_id int;
BEGIN
    SELECT discount INTO STRICT rebate FROM customer
        WHERE warehouse = w AND district = d AND id = c;
    FOR wanted IN SELECT * FROM unnest(items, quantities) AS u (item, quantity) ORDER BY item LOOP
        UPDATE stock s SET
            quantity = s.quantity - wanted.quantity
                + CASE WHEN s.quantity < wanted.quantity + 10 THEN 91 ELSE 0 END,
            sold = s.sold + wanted.quantity,
            lines = s.lines + 1
        FROM item i WHERE i.id = wanted.item AND s.warehouse = w AND s.item = wanted.item
        RETURNING i.price * wanted.quantity AS amount, s.shelf INTO taken;
        IF NOT FOUND THEN
            PERFORM nextval('rollbacks');
            reply := 'ERROR there is no item ' || wanted.item;
            ROLLBACK;
            RETURN;
        END IF;
        price := price + taken.amount;
        lines := lines || (
            w, d, 0, cardinality(lines) + 1, wanted.item, wanted.quantity, taken.amount, taken.shelf
        )::order_line;
    END LOOP;
    UPDATE district SET orders = orders + 1 WHERE warehouse = w AND id = d
        RETURNING orders, tax INTO STRICT order_id, taxes;
    INSERT INTO orders VALUES (w, d, order_id, c, now(), cardinality(lines));
    INSERT INTO order_line
        SELECT w, d, order_id, number, item, quantity, amount, shelf FROM unnest(lines);
    INSERT INTO pending VALUES (w, d, order_id);
    SELECT taxes + tax INTO STRICT taxes FROM warehouse WHERE id = w;
    price := price * (10000 - rebate) / 10000 * (10000 + taxes) / 10000;
    reply := 'ORDER ' || order_id || ' TOTAL ' || price;
END $$;

CREATE FUNCTION pay(w int, d int, c int, amount int) RETURNS text LANGUAGE plpgsql AS $$
DECLARE total bigint;
BEGIN
    UPDATE customer SET
        paid = paid + amount,
        payments = payments + 1,
        notes = CASE WHEN has_bad_credit THEN (amount || ';' || notes)::char(500) ELSE notes END
    WHERE warehouse = w AND district = d AND id = c RETURNING paid INTO STRICT total;
    INSERT INTO payment VALUES (now(), w, d, c, amount, '');
    UPDATE district SET paid = paid + amount WHERE warehouse = w AND id = d;
    UPDATE warehouse SET paid = paid + amount WHERE id = w;
    RETURN 'PAID ' || total;
END $$;

CREATE VIEW tally AS SELECT format(
    'PAID %s,%s,%s,%s PAYMENTS %s,%s ORDERS %s,%s,%s LINES %s,%s,%s UNITS %s,%s',
    w.paid, d.paid, c.paid, p.paid, c.payments, p.payments, d.orders, o.orders, n.orders,
    o.lines, l.lines, s.lines, l.units, s.units
) FROM
    (SELECT sum(paid) paid FROM warehouse) w,
    (SELECT sum(paid) paid, sum(orders) orders FROM district) d,
    (SELECT sum(paid) paid, sum(payments) payments FROM customer) c,
    (SELECT coalesce(sum(amount), 0) paid, count(*) payments FROM payment) p,
    (SELECT count(*) orders, coalesce(sum(lines), 0) lines FROM orders) o,
    (SELECT count(*) orders FROM pending) n,
    (SELECT count(*) lines, coalesce(sum(quantity), 0) units FROM order_line) l,
    (SELECT sum(lines) lines, sum(sold) units FROM stock) s;
