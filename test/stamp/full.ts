// scripts/long-run.sh stamp
import { describeMigrations, TRIALS } from './migrations.js';

describeMigrations(100, TRIALS);
