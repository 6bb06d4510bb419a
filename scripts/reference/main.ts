// npm run reference: writes the files that are made from the code.
import { writeFileSync } from 'node:fs';
import { projectRoot } from '../../testbed/project.js';
import { generatedFiles } from './files.js';

for (const [path, text] of await generatedFiles()) writeFileSync(projectRoot + path, text);
