data: {file: ../clayton/d.csv}
model: {longitudinal: y ~ time, survival: ~ age}
candidates: {M: {family: gaussian}}
