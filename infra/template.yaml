AWSTemplateFormatVersion: "2010-09-09"
Transform: AWS::Serverless-2016-10-31
Description: Maps the tiles that `stacproc run --queue` sends, and keeps their STAC catalog current.

Parameters:
  Prefix:
    Type: String
    Default: biomass
    AllowedPattern: "[A-Za-z0-9_-]+(/[A-Za-z0-9_-]+)*"
    Description: The product's folder in the bucket. The functions can write nowhere else.
  MaxConcurrency:
    Type: Number
    Default: 8 # a new account may run only 10 functions at once
    MinValue: 2
    MaxValue: 1000
    Description: Tiles at work at once. Keep it below the account's Lambda quota, or tiles wait 90 minutes.
  MemorySize:
    Type: Number
    Default: 3008
    MinValue: 2048
    MaxValue: 10240
    Description: MB for each job. Lambda gives one vCPU for each 1,769 MB.
  InputBuckets:
    Type: CommaDelimitedList
    Default: ""
    Description: Private or requester-pays buckets that jobs may read, as NAME,NAME.
  SecretArn:
    Type: String
    Default: ""
    AllowedPattern: "(arn:[a-z-]+:secretsmanager:.+)?"
    Description: A secret whose JSON keys become the jobs' variables, such as EARTHDATA_PASSWORD.
  ViewerOrigins:
    Type: CommaDelimitedList
    Default: "*"
    Description: Web origins whose map viewers may request the product's files.
  PublicRead:
    Type: String
    Default: "false"
    AllowedValues: ["true", "false"]
    Description: Let anyone read the catalog and the maps. The records of jobs stay private.
  AlarmEmail:
    Type: String
    Default: ""
    Description: Where to write when a tile has failed for good or the catalog cannot be rebuilt.

Conditions:
  HasInputBuckets: !Not [!Equals [!Join ["", !Ref InputBuckets], ""]]
  HasSecret: !Not [!Equals [!Ref SecretArn, ""]]
  HasAlarmEmail: !Not [!Equals [!Ref AlarmEmail, ""]]
  IsPublic: !Equals [!Ref PublicRead, "true"]

Resources:
  Bucket:
    Type: AWS::S3::Bucket
    DeletionPolicy: Retain
    UpdateReplacePolicy: Retain
    Properties:
      PublicAccessBlockConfiguration:
        BlockPublicAcls: true
        IgnorePublicAcls: true
        BlockPublicPolicy: !If [IsPublic, false, true]
        RestrictPublicBuckets: !If [IsPublic, false, true]
      CorsConfiguration:
        CorsRules:
          - AllowedOrigins: !Ref ViewerOrigins
            AllowedMethods: [GET, HEAD]
            AllowedHeaders: ["*"]
            ExposedHeaders: [Accept-Ranges, Content-Length, Content-Range, ETag]
            MaxAge: 3600
      LifecycleConfiguration:
        Rules:
          - Status: Enabled
            AbortIncompleteMultipartUpload: { DaysAfterInitiation: 1 }

  BucketPolicy:
    Type: AWS::S3::BucketPolicy
    Properties:
      Bucket: !Ref Bucket
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Deny
            Principal: "*"
            Action: s3:*
            Resource: [!GetAtt Bucket.Arn, !Sub "${Bucket.Arn}/*"]
            Condition: { Bool: { aws:SecureTransport: "false" } }
          - !If
            - IsPublic
            - Effect: Allow
              Principal: "*"
              Action: s3:GetObject
              Resource:
                - !Sub ${Bucket.Arn}/${Prefix}/catalog.json
                - !Sub ${Bucket.Arn}/${Prefix}/agb/*
                - !Sub ${Bucket.Arn}/${Prefix}/agb-change/*
                - !Sub ${Bucket.Arn}/${Prefix}/data/*
            - !Ref AWS::NoValue

  Queue:
    Type: AWS::SQS::Queue
    Properties:
      VisibilityTimeout: 5400 # six times the function's time-out, as AWS advises
      MessageRetentionPeriod: 1209600
      SqsManagedSseEnabled: true
      RedrivePolicy:
        deadLetterTargetArn: !GetAtt DeadLetterQueue.Arn
        maxReceiveCount: 5

  DeadLetterQueue:
    Type: AWS::SQS::Queue
    Properties:
      MessageRetentionPeriod: 1209600
      SqsManagedSseEnabled: true

  TileFunction:
    Type: AWS::Serverless::Function
    Metadata:
      DockerContext: ..
      Dockerfile: infra/Dockerfile
    Properties:
      PackageType: Image
      ImageConfig:
        Command: [stacproc.jobs.serverless.handler]
      MemorySize: !Ref MemorySize
      Timeout: 900
      Role: !GetAtt TileRole.Arn
      Environment:
        Variables:
          STACPROC_SECRET: !Ref SecretArn
          STACPROC_DEAD_LETTERS: !Ref DeadLetterQueue
      LoggingConfig:
        LogGroup: !Ref Logs
      Events:
        Jobs:
          Type: SQS
          Properties:
            Queue: !GetAtt Queue.Arn
            BatchSize: 1
            FunctionResponseTypes: [ReportBatchItemFailures]
            ScalingConfig:
              MaximumConcurrency: !Ref MaxConcurrency

  TileRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal: { Service: lambda.amazonaws.com }
            Action: sts:AssumeRole
      Policies:
        - PolicyName: map-tiles
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: [sqs:ReceiveMessage, sqs:DeleteMessage, sqs:GetQueueAttributes]
                Resource: !GetAtt Queue.Arn
              - Effect: Allow
                Action: [sqs:SendMessage, sqs:GetQueueAttributes]
                Resource: !GetAtt DeadLetterQueue.Arn
              - !If
                - HasSecret
                - Effect: Allow
                  Action: secretsmanager:GetSecretValue
                  Resource: !Ref SecretArn
                - !Ref AWS::NoValue
              - Effect: Allow
                Action: [logs:CreateLogStream, logs:PutLogEvents]
                Resource: !GetAtt Logs.Arn
              # With a condition on the prefix, S3 would answer 403, not 404, for a missing file.
              - Effect: Allow
                Action: s3:ListBucket
                Resource: !GetAtt Bucket.Arn
              - Effect: Allow
                Action: s3:GetObject
                Resource: !Sub ${Bucket.Arn}/${Prefix}/*
              - Effect: Allow
                Action: s3:PutObject
                Resource: !Sub ${Bucket.Arn}/${Prefix}/data/*
              # A tile's items and notes, but no collection or catalog.
              - Effect: Allow
                Action: [s3:PutObject, s3:DeleteObject]
                Resource:
                  - !Sub ${Bucket.Arn}/${Prefix}/agb/*/*
                  - !Sub ${Bucket.Arn}/${Prefix}/agb-change/*/*
                  - !Sub ${Bucket.Arn}/${Prefix}/jobs/notes/*
              - !If
                - HasInputBuckets
                - Effect: Allow
                  Action: [s3:GetObject, s3:ListBucket]
                  # Each NAME becomes the ARN of the bucket, and that of its objects.
                  Resource: !Split
                    - ","
                    - !Sub
                      - arn:aws:s3:::${Buckets},arn:aws:s3:::${Objects}/*
                      - Buckets: !Join [",arn:aws:s3:::", !Ref InputBuckets]
                        Objects: !Join ["/*,arn:aws:s3:::", !Ref InputBuckets]
                - !Ref AWS::NoValue

  RebuildFunction:
    Type: AWS::Serverless::Function
    Metadata:
      DockerContext: ..
      Dockerfile: infra/Dockerfile
    Properties:
      PackageType: Image
      ImageConfig:
        Command: [stacproc.jobs.serverless.rebuild_handler]
      MemorySize: 1769
      Timeout: 900
      Role: !GetAtt RebuildRole.Arn
      LoggingConfig:
        LogGroup: !Ref Logs
      Events:
        Regularly:
          Type: Schedule
          Properties:
            Schedule: rate(15 minutes)
            Input: !Sub '{"product": "s3://${Bucket}/${Prefix}"}'

  RebuildRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal: { Service: lambda.amazonaws.com }
            Action: sts:AssumeRole
      Policies:
        - PolicyName: rebuild-catalog
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: [logs:CreateLogStream, logs:PutLogEvents]
                Resource: !GetAtt Logs.Arn
              - Effect: Allow
                Action: s3:ListBucket
                Resource: !GetAtt Bucket.Arn
              - Effect: Allow
                Action: s3:GetObject
                Resource: !Sub ${Bucket.Arn}/${Prefix}/*
              - Effect: Allow
                Action: s3:PutObject
                Resource:
                  - !Sub ${Bucket.Arn}/${Prefix}/.rebuild
                  - !Sub ${Bucket.Arn}/${Prefix}/catalog.json
                  - !Sub ${Bucket.Arn}/${Prefix}/*/collection.json
                  - !Sub ${Bucket.Arn}/${Prefix}/*/index.json

  Logs:
    Type: AWS::Logs::LogGroup
    Properties:
      RetentionInDays: 30

  Alarms:
    Type: AWS::SNS::Topic

  AlarmSubscription:
    Type: AWS::SNS::Subscription
    Condition: HasAlarmEmail
    Properties:
      TopicArn: !Ref Alarms
      Protocol: email
      Endpoint: !Ref AlarmEmail

  DeadLetterAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A tile has failed for good. `stacproc status` gives the cause.
      Namespace: AWS/SQS
      MetricName: ApproximateNumberOfMessagesVisible
      Dimensions: [{ Name: QueueName, Value: !GetAtt DeadLetterQueue.QueueName }]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanThreshold
      Threshold: 0
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Alarms]

  RebuildAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The catalog could not be rebuilt. `stacproc rebuild` gives the cause.
      Namespace: AWS/Lambda
      MetricName: Errors
      Dimensions: [{ Name: FunctionName, Value: !Ref RebuildFunction }]
      Statistic: Sum
      Period: 900
      EvaluationPeriods: 2
      ComparisonOperator: GreaterThanThreshold
      Threshold: 0
      TreatMissingData: notBreaching
      AlarmActions: [!Ref Alarms]

Outputs:
  QueueUrl:
    Description: For --queue.
    Value: !Ref Queue
  Product:
    Description: For --out.
    Value: !Sub s3://${Bucket}/${Prefix}
  CatalogUrl:
    Description: For STAC browsers and map viewers, where PublicRead is true.
    Value: !Sub https://${Bucket.RegionalDomainName}/${Prefix}/catalog.json
  DeadLetterQueueUrl:
    Value: !Ref DeadLetterQueue
