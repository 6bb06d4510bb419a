// `quiclb-xdp/workers` (docs/reference/workers.md). Every name here is a promise to users.

export { bindShared } from '../../kernel/sockets/reuseport.js';
export { joinWorkers, type Worker, type WorkerOptions } from './join.js';
