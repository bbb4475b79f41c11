-- A role for people who query the catalogue. Run this in its database, as a superuser.
-- Then, for each person:  CREATE ROLE name LOGIN PASSWORD '…' IN ROLE ingestd_reader;

CREATE ROLE ingestd_reader NOLOGIN;
REVOKE CREATE ON SCHEMA public FROM PUBLIC;
GRANT USAGE ON SCHEMA public TO ingestd_reader;
GRANT SELECT ON ALL TABLES IN SCHEMA public TO ingestd_reader;

-- The same for the tables and views that later releases add.
DO $$
DECLARE owner name := (SELECT tableowner FROM pg_tables WHERE schemaname = 'public' AND tablename = 'experiments');
BEGIN
    EXECUTE format('GRANT CREATE ON SCHEMA public TO %I', owner);
    EXECUTE format('ALTER DEFAULT PRIVILEGES FOR ROLE %I GRANT SELECT ON TABLES TO ingestd_reader', owner);
END $$;
