// The commands, in the order of --help and of the man page.

import type { CommandModule } from 'yargs';
import { attachCommand } from './balancer/attach.js';
import { checkCommand } from './files/check.js';
import { cidCommand } from './files/cid.js';
import { configCommand } from './balancer/config.js';
import { connectionsCommand } from './balancer/connections.js';
import { controllerCommand } from './balancer/controller.js';
import { decapCommand } from './server/decap.js';
import { detachCommand } from './balancer/detach.js';
import { doctorCommand } from './balancer/doctor.js';
import { drainCommand, undrainCommand } from './balancer/drain.js';
import { importCommand } from './files/import.js';
import { initCommand } from './files/init.js';
import { joinCommand } from './server/join.js';
import { reloadCommand } from './balancer/reload.js';
import { retryCommand } from './balancer/retry.js';
import { stampCommand } from './server/stamp.js';
import { statusCommand } from './status/command.js';
import { traceCommand } from './balancer/trace.js';
import { workersCommand } from './server/workers.js';

export const SUMMARY = 'A QUIC load balancer that routes by connection ID in XDP';

export const COMMANDS = [
  attachCommand,
  controllerCommand,
  reloadCommand,
  detachCommand,
  drainCommand,
  undrainCommand,
  statusCommand,
  doctorCommand,
  connectionsCommand,
  traceCommand,
  configCommand,
  retryCommand,
  checkCommand,
  initCommand,
  importCommand,
  cidCommand,
  joinCommand,
  stampCommand,
  decapCommand,
  workersCommand,
] as CommandModule[];

/** yargs provides this one. */
export const COMPLETION = { command: 'completion', describe: 'Print a completion script for bash or zsh' };
